// The graph page. It draws the table of arrangement.py: a row for each layer, a section for each stage, and in that a
// column for each worker. A cell of the table is a list of boxes, and a box holds one task or several neighbours.

const BOX = { width: 62, height: 40, pitch: 72, rowPitch: 150 };
const MARGIN = 170; // pixels at the left, for the layers' captions
const SECTION_GAP = 30;
const MOST_BOXES = 16; // that a box opens into
const READABLE = 0.8; // the least scale at which a task is shown to whoever goes to it
const INSET = 24; // pixels between what is kept in view and the edge
const HELP = "Drag to pan and scroll to zoom. Click a task to light what it needs and feeds, or a merged box to open it. " +
  "Keys: arrows choose a box, Enter opens it, Shift and arrows pan, + and - zoom, F fits, N and P step.";

const surface = byId("graph"), taskCount = data.kind.length;
const isGate = (task) => data.kind[task] === "gate";
const boxOf = new Int32Array(taskCount);
const view = { x: 0, y: 0, scale: 1, isFitted: true };
const allColumns = [data.sharedSection, ...data.sections].flatMap((section) => section.columns);
allColumns.forEach((column) => column.cells.forEach(accumulate));
const isGrouped = data.sections.length > 1 || data.sections[0].columns.some((column) => column.title);
const hasWorkers = data.worker.some((worker) => worker !== null);
const BAND = isGrouped ? (hasWorkers ? 66 : 40) : 0; // pixels at the top, for the headings
// The shared layers lie across all sections until one is opened. Then they get a section of their own.
let sharedIsOpen, graphWidth, anyOpened, boxes, edges, headings = [], chosen = [];
const sections = () => (sharedIsOpen ? [data.sharedSection, ...data.sections] : data.sections);

function shape(tag, attributes, ...children) {
  const made = document.createElementNS(surface.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

function split(tasks, most = MOST_BOXES) {
  const count = Math.min(most, tasks.length), at = (k) => Math.floor((tasks.length * k) / count);
  return Array.from({ length: count }, (_, k) => tasks.slice(at(k), at(k + 1)));
}

// Splits the box of `task` once, or with `alone` until the task has a box to itself.
function open(task, alone) {
  anyOpened = true;
  if (!boxes[boxOf[task]].cell) {
    sharedIsOpen = true;
    layOut();
    if (!alone) return;
  }
  const { cell } = boxes[boxOf[task]];
  do {
    const k = cell.findIndex((tasks) => tasks[0] <= task && task <= tasks.at(-1));
    if (cell[k].length === 1) return;
    cell.splice(k, 1, ...split(cell[k]));
  } while (alone);
}

// Calls visit(source, target, gated) for each edge between tasks. A gate stands for the tasks behind it.
function eachEdge(visit, representative) {
  const behind = new Map();
  for (let task = 0; task < taskCount; task++) {
    const sources = data.after[task].flatMap((before) => behind.get(before) ?? [representative(before)]);
    const awaited = sources.length > 1 ? [...new Set(sources)] : sources;
    if (isGate(task)) {
      behind.set(task, awaited);
      continue;
    }
    for (const source of awaited) visit(source, task, true);
    for (const before of data.needs[task]) visit(representative(before), task, false);
  }
}

const edgeKey = (source, target, gated) => (source * boxes.length + target) * 2 + gated;

function edgePath(source, target, gated) {
  const shift = gated ? BOX.width / 4 : 0; // or a gate would hide under data that flows the other way
  const leaves = target.row >= source.row ? 1 : -1, enters = target.row > source.row ? -1 : 1;
  const lean = clamp((target.x - source.x) / 40, -BOX.width / 5, BOX.width / 5); // spreads the arrowheads
  let [x0, x1] = [source.x + shift + lean, target.x + shift - lean];
  if (source.width > BOX.width) x0 = x1 = target.x + shift; // a box across the graph is left where it is nearest
  else if (target.width > BOX.width) x0 = x1 = source.x + shift;
  const [y0, y1] = [source.y + (leaves * BOX.height) / 2, target.y + (enters * BOX.height) / 2];
  const bend = BOX.rowPitch / 3;
  return `M${x0} ${y0}C${x0} ${y0 + leaves * bend} ${x1} ${y1 + enters * bend} ${x1} ${y1}`;
}

function drawBox(box, number) {
  const [first] = box.tasks, merged = box.tasks.length > 1;
  const lines = merged ? [box.tasks.length.toLocaleString("en"), "tasks"] : (data.index[first] || data.kind[first]).split(" ");
  const outline = { x: -box.width / 2, y: -BOX.height / 2, width: box.width, height: BOX.height, rx: 4, fill: fillOf(first) };
  const size = Math.min(11, (1.6 * BOX.width) / Math.max(...lines.map((line) => line.length)), BOX.height / lines.length - 1);
  box.element = shape(
    "g",
    { class: "box", transform: `translate(${box.x} ${box.y})`, "data-box": number },
    ...(merged ? [shape("rect", { ...outline, transform: "translate(4 -4)" })] : []),
    shape("rect", outline),
    ...lines.map((line, k) => shape("text", { y: (k - (lines.length - 1) / 2) * (size + 1), style: `font-size: ${size}px` }, line)),
  );
  box.element.classList.toggle("merged", merged);
  box.element.classList.toggle("critical", showsPath(box) && box.tasks.some((task) => critical.has(task)));
  return box.element;
}

// A long critical path visits nearly every merged box. It is marked on single tasks only, once a box has been opened.
const showsPath = (box) => data.showsCriticalPath || (anyOpened && box.tasks.length === 1);

// Gives each section and column its `left` and `width`. A column is as wide as its fullest cell.
function placeColumns() {
  let left = 0;
  for (const section of sections()) {
    section.left = left;
    for (const column of section.columns) {
      column.left = left;
      column.width = BOX.pitch * Math.max(1, ...column.boxes.map((cell) => cell.length));
      left += column.width;
    }
    section.width = left - section.left;
    left += SECTION_GAP;
  }
  graphWidth = left - SECTION_GAP;
}

function boxesOf(cell, row, middle) {
  const x = (k) => middle + (k - (cell.length - 1) / 2) * BOX.pitch;
  return cell.map((tasks, k) => ({ tasks, cell, row, x: x(k), y: row * BOX.rowPitch, width: BOX.width }));
}

function layOut() {
  placeColumns();
  const columns = sections().flatMap((section) => section.columns);
  boxes = columns.flatMap((column) => column.boxes.flatMap((cell, row) => boxesOf(cell, row, column.left + column.width / 2)));
  for (const row of sharedIsOpen ? [] : data.sharedLayers) {
    boxes.push({ tasks: data.layers[row], row, x: graphWidth / 2, y: row * BOX.rowPitch, width: graphWidth });
  }
  boxes.forEach((box, number) => box.tasks.forEach((task) => (boxOf[task] = number)));
}

// The headings are not part of the world: they stay at the top, over the visible part of what they name.
function drawSections() {
  const y = -BOX.height, height = (data.layers.length - 1) * BOX.rowPitch + 2 * BOX.height;
  byId("grounds").replaceChildren(...sections().map(({ left, width }) => shape("rect", { x: left, y, width, height })));
  const heading = (over, ...texts) => ({ over, group: shape("g", {}, ...texts), rule: shape("line", { y1: 38, y2: BAND }) });
  headings = sections().flatMap((section) => [
    heading(section, shape("text", { class: "title", y: 18 }, section.title), shape("text", { class: "note", y: 32 }, section.note)),
    ...section.columns.filter((column) => column.title).map((column) => {
      const [word, number] = column.title.split(" ");
      return heading(column, shape("text", { y: 48 }, `${word} `, shape("tspan", { x: 0, dy: 12 }, number)));
    }),
  ]);
  byId("sections").replaceChildren(...headings.flatMap(({ group, rule }) => [group, rule]));
}

function placeHeadings() {
  const right = surface.clientWidth;
  for (const { over, group, rule } of headings) {
    const start = view.x + over.left * view.scale;
    const [from, to] = [clamp(start, MARGIN, right), clamp(start + over.width * view.scale, MARGIN, right)];
    group.style.display = to > from ? "" : "none";
    const squeeze = Math.min(1, (to - from) / (group.getBBox().width + 4)); // so that neighbours never overlap
    group.setAttribute("transform", `translate(${(from + to) / 2}) scale(${squeeze} 1)`);
    rule.setAttribute("transform", `translate(${start})`);
  }
}

const isTransfer = (source, target) =>
  data.worker[source] !== data.worker[target] && data.worker[source] !== null && data.worker[target] !== null;

function drawEdge(source, target, gated) {
  const edge = shape("path", { class: "edge", d: edgePath(source, target, gated) });
  edge.classList.toggle("gate", gated);
  edge.classList.toggle("quiet", gated && !data.isSmall); // in a large graph, a gate shows when its task is chosen
  return edge;
}

function draw() {
  layOut();
  if (isGrouped) drawSections();
  edges = new Map();
  eachEdge((source, task, gated) => {
    const target = boxOf[task], key = edgeKey(source, target, gated);
    if (source !== target && !edges.has(key)) edges.set(key, drawEdge(boxes[source], boxes[target], gated));
  }, (task) => boxOf[task]);
  data.needs.forEach((sources, task) => {
    for (const source of sources) {
      if (isTransfer(source, task)) edges.get(edgeKey(boxOf[source], boxOf[task], false))?.classList.add("transfer");
    }
  });
  for (let k = 1; k < data.critical.length; k++) {
    const [before, task] = [data.critical[k - 1], data.critical[k]];
    if (!showsPath(boxes[boxOf[before]]) || !showsPath(boxes[boxOf[task]])) continue;
    const gated = !data.needs[task].includes(before);
    edges.get(edgeKey(boxOf[before], boxOf[task], gated))?.classList.add("critical");
  }
  surface.style.setProperty("--edge-opacity", clamp(120 / edges.size, 0.25, 0.7));
  byId("edges").replaceChildren();
  edges.forEach((edge) => byId("edges").append(edge));
  byId("boxes").replaceChildren(...boxes.map(drawBox));
}

// A result crosses once to each other worker that needs it.
function sentBy(tasks) {
  const receivers = new Map(tasks.map((task) => [task, new Set()]));
  data.needs.forEach((sources, task) => {
    for (const source of sources) if (isTransfer(source, task)) receivers.get(source)?.add(data.worker[task]);
  });
  const bytes = [...receivers].reduce((sum, [task, workers]) => sum + data.bytes[task] * workers.size, 0);
  const workers = [...new Set([...receivers.values()].flatMap((own) => [...own]))].sort((a, b) => a - b);
  if (!workers.length) return "nothing: its own worker uses it";
  return `${formatBytes(bytes)}, to worker${workers.length > 1 ? "s" : ""} ${workers.join(", ")}`;
}

function facts(tasks) {
  const [first] = tasks, last = tasks.at(-1), flops = total(data.flops, tasks), bytes = total(data.bytes, tasks);
  return described(counted(tasks.length, `${data.kind[first]} task`), {
    makes: data.layer[first],
    stage: tasks.every((task) => data.stage[task] === data.stage[first]) && data.stage[first],
    blocks: first === last || !data.index[first] ? data.index[first] : `${data.index[first]} to ${data.index[last]}`,
    flops: formatFlops(flops),
    bytes: formatBytes(bytes),
    time: `about ${formatMicroseconds(total(data.microseconds, tasks))}`,
    sends: data.kind[first] === "send" && sentBy(tasks),
    team: data.threads[first] > 1 && `${data.threads[first]} threads, which share that time`,
    worker: tasks.every((task) => data.worker[task] === data.worker[first]) && data.worker[first]?.toString(),
    critical: tasks.some((task) => critical.has(task)) && "on the critical path",
  });
}

const entry = (task) => taskEntry(task, data.worker[task] === null ? "" : `worker ${data.worker[task]}`, data.microseconds[task]);

// Lights the chosen tasks' neighbours strongly, and everything else that their data comes from or reaches faintly.
function light() {
  const roles = ["chosen", "needs", "feeds", "gated", "upstream", "downstream"];
  for (const part of [...edges.values(), ...boxes.map((box) => box.element)]) part.classList.remove(...roles);
  byId("explorer").classList.toggle("lit", chosen.length > 0);
  if (!chosen.length) return byId("details").replaceChildren(element("p", { className: "hint" }, HELP));

  const isChosen = new Uint8Array(taskCount);
  chosen.forEach((task) => (isChosen[task] = 1));
  const upstream = isChosen.slice(), downstream = isChosen.slice();
  for (let task = taskCount - 1; task >= 0; task--) if (upstream[task]) for (const before of data.needs[task]) upstream[before] = 1;
  for (let task = 0; task < taskCount; task++) downstream[task] ||= data.needs[task].some((before) => downstream[before]);
  for (const { tasks, element: { classList } } of boxes) {
    for (const [role, marks] of Object.entries({ chosen: isChosen, upstream, downstream })) {
      classList.toggle(role, tasks.some((task) => marks[task]));
    }
  }
  const near = { Needs: new Set(), "Waits for": new Set(), Feeds: new Set(), "Holds back": new Set() }, litEdges = new Set();
  eachEdge((source, target, gated) => {
    if (isChosen[source] === isChosen[target]) return;
    const [role, other] = isChosen[target] ? ["needs", source] : ["feeds", target];
    near[isChosen[target] ? (gated ? "Waits for" : "Needs") : gated ? "Holds back" : "Feeds"].add(other);
    const key = edgeKey(boxOf[source], boxOf[target], gated);
    if (litEdges.has(key)) return;
    litEdges.add(key);
    edges.get(key)?.classList.add(role);
    boxes[boxOf[other]].element.classList.add(gated ? "gated" : role);
  }, (task) => task);
  const inOrder = Object.entries(near).map(([heading, tasks]) => [heading, [...tasks].sort((a, b) => a - b)]);
  const lists = neighbourLists(Object.fromEntries(inOrder), entry, (task) => goTo([task], task));
  byId("details").replaceChildren(element("p", {}, ...facts(chosen)), ...lists);
}

function place() {
  byId("world").setAttribute("transform", `translate(${view.x} ${view.y}) scale(${view.scale})`);
  const roomy = BOX.rowPitch * view.scale > 72;
  [...byId("captions").children].forEach((caption, row) => {
    caption.setAttribute("transform", `translate(14 ${view.y + row * BOX.rowPitch * view.scale - (roomy ? 4 : -5)})`);
    [...caption.children].forEach((line, k) => (line.style.display = k && !roomy ? "none" : ""));
  });
  placeHeadings();
}

// The part of the surface that neither captions nor headings cover.
const frame = () => ({ left: MARGIN + INSET, right: surface.clientWidth - INSET, top: BAND + INSET, bottom: surface.clientHeight - INSET });

function fit() {
  const { left, right, top, bottom } = frame(), firstToLastRow = (data.layers.length - 1) * BOX.rowPitch;
  view.scale = clamp(Math.min((right - left) / graphWidth, (bottom - top) / (firstToLastRow + 2 * BOX.height)), 0.02, 1.4);
  view.x = (left + right - graphWidth * view.scale) / 2;
  view.y = (top + bottom - firstToLastRow * view.scale) / 2;
  view.isFitted = true;
  place();
}

// Around the chosen boxes, in pixels.
function chosenExtent() {
  const own = [...new Set(chosen.map((task) => boxes[boxOf[task]]))];
  const [xs, ys] = [own.flatMap(({ x, width }) => [x - width / 2, x + width / 2]), own.flatMap(({ y }) => [y - BOX.height / 2, y + BOX.height / 2])];
  const [left, right] = [Math.min(...xs), Math.max(...xs)].map((x) => view.x + x * view.scale);
  const [top, bottom] = [Math.min(...ys), Math.max(...ys)].map((y) => view.y + y * view.scale);
  return { left, right, top, bottom };
}

function chosenIsSeen() {
  if (!chosen.length) return false;
  const own = chosenExtent();
  return own.right > MARGIN && own.left < surface.clientWidth && own.bottom > BAND && own.top < surface.clientHeight;
}

// Pans as little as it takes. What is larger than the frame is made to cover it.
function bringIntoView() {
  const own = chosenExtent(), room = frame();
  const least = (a, b) => clamp(0, Math.min(a, b), Math.max(a, b));
  view.x += least(room.left - own.left, room.right - own.right);
  view.y += least(room.top - own.top, room.bottom - own.bottom);
  place();
}

function rescale(factor, x, y) {
  factor = clamp(view.scale * factor, 0.02, 8) / view.scale;
  Object.assign(view, { x: x - (x - view.x) * factor, y: y - (y - view.y) * factor, scale: view.scale * factor, isFitted: false });
}

// Zooms out first, if the chosen boxes would not fit.
function showChosen() {
  const own = chosenExtent(), room = frame(), factor = (room.right - room.left) / (own.right - own.left);
  if (factor < 1) rescale(factor, own.left, own.top);
  bringIntoView();
}

function zoom(factor, x = (surface.clientWidth + MARGIN) / 2, y = surface.clientHeight / 2) {
  const follows = chosenIsSeen(); // unless the reader has dragged it away
  rescale(factor, x, y);
  if (follows) bringIntoView();
  else place();
}

function pan(dx, dy) {
  Object.assign(view, { x: view.x + dx, y: view.y + dy, isFitted: false });
  place();
}

function choose(tasks) {
  chosen = tasks;
  light();
  if (tasks.length) showChosen();
}

function mergeAll() {
  anyOpened = false;
  sharedIsOpen = data.isSmall && data.sharedLayers.length > 0;
  const mostBoxes = (column) => (isGrouped || data.isSmall ? column.mostBoxes : MOST_BOXES);
  for (const column of allColumns) column.boxes = column.cells.map((tasks) => split(tasks, mostBoxes(column)));
  layOut();
}

// Gives each of `opened` a box of its own, and shows `task` at a size that can be read. Other boxes merge again.
function goTo(opened, task) {
  mergeAll();
  opened.forEach((own) => open(own, true));
  draw();
  if (view.scale < READABLE) rescale(READABLE / view.scale, surface.clientWidth / 2, surface.clientHeight / 2);
  const { left, right } = frame();
  if (!view.isFitted || !data.isSmall) pan((left + right) / 2 - view.x - boxes[boxOf[task]].x * view.scale, 0);
  choose([task]);
}

function openAndChoose(tasks) {
  if (tasks.length > 1) {
    const [before, left] = [boxes[boxOf[tasks[0]]], (box) => box.x - box.width / 2];
    open(tasks[0], false);
    draw();
    pan((left(before) - left(boxes[boxOf[tasks[0]]])) * view.scale, 0); // it opens where it was
  }
  choose(tasks);
}

// To the next box in the row, or the nearest in the row above or below.
function move(across, down) {
  if (!chosen.length) return choose(boxes[0].tasks);
  const from = boxes[boxOf[chosen[0]]];
  const reachable = boxes.filter((box) => box.row === from.row + down && (down || (box.x - from.x) * across > 0));
  const [nearest] = reachable.sort((a, b) => Math.abs(a.x - from.x) - Math.abs(b.x - from.x));
  if (nearest) choose(nearest.tasks);
}

function start() {
  mergeAll();
  draw();
  choose([]);
  fit();
}

function resized() {
  if (view.isFitted) fit();
  if (chosen.length) showChosen();
  else place();
}

const boxAt = (event) => boxes[event.target.closest(".box")?.dataset.box];
explore(surface, {
  zoom,
  pan,
  hover: (event) => boxAt(event) && facts(boxAt(event).tasks),
  click(event) {
    byId("tours").querySelectorAll("details").forEach((list) => (list.open = !boxAt(event))); // to make room
    openAndChoose(boxAt(event)?.tasks ?? []);
  },
});
byId("fit").onclick = fit;
byId("zoom-in").onclick = () => zoom(1.5);
byId("zoom-out").onclick = () => zoom(1 / 1.5);
byId("merge").onclick = start;
byId("path").onclick = () => stepTo(0, tours[0]);
onKeys(window, { Escape: () => choose([]) });
onKeys(surface, {
  ArrowLeft: () => move(-1, 0),
  ArrowRight: () => move(1, 0),
  ArrowUp: () => move(0, -1),
  ArrowDown: () => move(0, 1),
  Enter: () => chosen.length && openAndChoose(boxes[boxOf[chosen[0]]].tasks),
  "Shift+ArrowLeft": () => pan(BOX.pitch, 0),
  "Shift+ArrowRight": () => pan(-BOX.pitch, 0),
  "Shift+ArrowUp": () => pan(0, BOX.pitch),
  "Shift+ArrowDown": () => pan(0, -BOX.pitch),
});
addTour("Critical path", data.critical, entry, (task, k) => goTo(data.critical.slice(Math.max(0, k - 1), k + 2), task));
addTour("Longest tasks", longestOf(data.layers.flat(), data.microseconds), entry, (task) => goTo([task], task));

byId("band").setAttribute("height", BAND);
byId("margin").setAttribute("width", MARGIN);
data.layers.forEach((tasks, row) => {
  const flops = total(data.flops, tasks), bytes = total(data.bytes, tasks);
  const size = data.kind[tasks[0]] === "send" ? `${formatBytes(data.sent[row])} sent` : bytes && formatBytes(bytes);
  const amounts = [flops && formatFlops(flops), size].filter(Boolean), share = data.criticalShares[row];
  const caption = shape(
    "g",
    {},
    shape("text", { class: "name" }, `${data.kind[tasks[0]]} ${data.layer[tasks[0]]}`),
    shape("text", { y: 14 }, counted(tasks.length, "task")),
    shape("text", { y: 27 }, amounts.join(", ")),
  );
  if (!data.showsCriticalPath && share >= 0.01) {
    caption.append(shape("text", { class: "share", y: 40 }, `${Math.round(100 * share)}% of the critical path`));
  }
  if (data.fetched[row]) caption.append(shape("text", { class: "exchange", y: -18 }, `exchange of ${formatBytes(data.fetched[row])}`));
  byId("captions").append(caption);
});
showLegend("legend", [
  ...kindKeys,
  ["data", themed("edge"), "solid"],
  ...(data.fetched.some(Boolean) ? [["between workers", data.colours.transfer, "solid"]] : []),
  ...(data.after.some((tasks) => tasks.length) ? [["gate", themed("gate"), "dashed"]] : []),
  ["critical path", data.colours.critical, "solid"],
  ["needs", themed("needs"), "solid"],
  ["feeds", themed("feeds"), "solid"],
]);
start();
new ResizeObserver(resized).observe(surface);
