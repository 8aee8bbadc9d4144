// Lists of tasks in a page's panel, and the tours through them that Previous and Next follow.

const MOST_LISTED = 12; // until the list is opened in full
const MOST_LONGEST = 100;

// `entry(item)` gives its name and its details. Entries that would read alike get their item's number too.
function entryTexts(items, entry) {
  const texts = items.map(entry), counts = new Map();
  for (const text of texts) counts.set(String(text), (counts.get(String(text)) ?? 0) + 1);
  return texts.map((text, k) => (counts.get(String(text)) === 1 ? text : [text[0], `${text[1]}, no. ${items[k]}`]));
}

// A list with a button for each item, which calls go(its position). Its `showAll` adds those past the first few.
function listOf(items, entry, go) {
  const list = element("div", { className: "list" }), texts = entryTexts(items, entry);
  const button = (k) => element("button", { onclick: () => go(k) }, texts[k][0], " ", element("small", {}, texts[k][1]));
  const more = element("button", { className: "more" }, `Show all ${items.length.toLocaleString("en")}`);
  for (let k = 0; k < Math.min(MOST_LISTED, items.length); k++) list.append(button(k));
  if (items.length > MOST_LISTED) list.append(more);
  list.showAll = () => {
    if (!more.parentElement) return;
    more.remove();
    for (let k = MOST_LISTED; k < items.length; k++) list.append(button(k));
  };
  more.onclick = () => {
    list.showAll();
    list.children[MOST_LISTED].focus();
  };
  return list;
}

// The tasks around a chosen one, by heading. Choosing one of them replaces the lists, so the panel takes the focus.
function neighbourLists(near, entry, goTo) {
  return Object.entries(near).filter(([, tasks]) => tasks.length).flatMap(([heading, tasks]) => [
    element("h2", {}, `${heading} ${counted(tasks.length, "task")}`),
    listOf(tasks, entry, (k) => {
      goTo(tasks[k]);
      byId("details").focus({ preventScroll: true });
    }),
  ]);
}

function taskEntry(task, worker, microseconds) {
  const details = [data.layer[task], data.stage[task], worker, formatMicroseconds(microseconds)];
  return [`${data.kind[task]} ${data.index[task]}`.trim(), details.filter(Boolean).join(", ")];
}

const longestOf = (items, lengths) => [...items].sort((a, b) => lengths[b] - lengths[a]).slice(0, MOST_LONGEST);

const tours = [];
let tour, stop = -1;

function showStop() {
  const where = stop < 0 ? "" : `: ${stop + 1} of ${tour.items.length.toLocaleString("en")}`;
  byId("stop").textContent = `${tour.heading}${where}`;
}

function stepTo(position, own = tour) {
  [tour, stop] = [own, clamp(position, 0, own.items.length - 1)];
  if (stop >= MOST_LISTED) tour.list.showAll();
  byId("tours").querySelector("[aria-current]")?.removeAttribute("aria-current");
  const { list } = tour, current = list.children[stop];
  current.setAttribute("aria-current", "step");
  list.scrollTop = clamp(list.scrollTop, current.offsetTop + current.offsetHeight - list.clientHeight, current.offsetTop);
  showStop();
  tour.go(tour.items[stop], stop);
}

// go(item, its position) shows an item. The first tour is the one that Next starts.
function addTour(heading, items, entry, go) {
  if (!items.length) return;
  const own = { heading, items, go, list: listOf(items, entry, (k) => stepTo(k, own)) };
  const summary = element("summary", {}, `${heading} (${items.length.toLocaleString("en")})`);
  byId("tours").append(element("details", { open: true }, summary, own.list));
  tours.push(own);
  tour ??= own;
  showStop();
}

byId("previous").onclick = () => stepTo(stop - 1);
byId("next").onclick = () => stepTo(stop + 1);

// `actions` are by the key's name. They leave the browser's own shortcuts alone.
function onKeys(target, actions) {
  target.addEventListener("keydown", (event) => {
    const action = actions[event.shiftKey && event.key.startsWith("Arrow") ? `Shift+${event.key}` : event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  });
}
const press = (id) => () => byId(id).click();
onKeys(window, { p: press("previous"), n: press("next"), f: press("fit"), "+": press("zoom-in"), "=": press("zoom-in"), "-": press("zoom-out") });

