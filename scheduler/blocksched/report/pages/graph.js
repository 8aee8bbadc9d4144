// The graph page. It draws the table of arrangement.py: a row for each layer, a section for each stage, and in that a
// column for each worker. A cell of the table is a list of boxes, and a box holds one task or several neighbours.

const BOX = { width: 62, height: 40, pitch: 72, rowPitch: 150 };
const MARGIN = 160; // pixels at the left, for the layers' captions
const SECTION_GAP = 30;
const MOST_BOXES = 16; // that a box opens into
const MOST_LISTED = 12;
const MOST_OPENED = 100; // tasks of a critical path; opening more would leave too many boxes to read
const HELP = "Drag to pan and scroll to zoom. Click a task to light what it needs and feeds, or a merged box to open it.";

const surface = byId("graph"), taskCount = data.kind.length;
const isGate = (task) => data.kind[task] === "gate";
const boxOf = new Int32Array(taskCount);
const view = { x: 0, y: 0, scale: 1 };
const columns = data.sections.flatMap((section) => section.columns);
columns.forEach((column) => column.cells.forEach(accumulate));
const isGrouped = data.sections.length > 1 || columns.some((column) => column.title);
const headingHeight = isGrouped ? 90 : 0;
let sharedCells, graphWidth, anyOpened, boxes, edges, chosen = [];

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
  const { cell } = boxes[boxOf[task]];
  anyOpened = true;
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
  const frame = { x: -box.width / 2, y: -BOX.height / 2, width: box.width, height: BOX.height, rx: 4, fill: fillOf(first) };
  const size = Math.min(11, (1.6 * BOX.width) / Math.max(...lines.map((line) => line.length)), BOX.height / lines.length - 1);
  box.element = shape(
    "g",
    { class: "box", transform: `translate(${box.x} ${box.y})`, "data-box": number },
    ...(merged ? [shape("rect", { ...frame, transform: "translate(4 -4)" })] : []),
    shape("rect", frame),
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
  for (const section of data.sections) {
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

function placeBoxes() {
  boxes = columns.flatMap((column) => column.boxes.flatMap((cell, row) => boxesOf(cell, row, column.left + column.width / 2)));
  for (const [row, cell] of sharedCells) {
    const shared = boxesOf(cell, row, graphWidth / 2);
    if (cell.length === 1 && cell[0].length > 1) shared[0].width = graphWidth;
    boxes.push(...shared);
  }
  boxes.forEach((box, number) => box.tasks.forEach((task) => (boxOf[task] = number)));
}

function drawSection(section) {
  const top = -headingHeight - BOX.height / 2, middle = section.left + section.width / 2;
  const height = (data.layers.length - 1) * BOX.rowPitch + BOX.height - top;
  return shape(
    "g",
    {},
    shape("rect", { x: section.left, y: top, width: section.width, height }),
    shape("text", { class: "title", x: middle, y: top + 28 }, section.title),
    shape("text", { class: "note", x: middle, y: top + 50 }, section.note),
    ...section.columns.map((column) =>
      shape("text", { x: column.left + column.width / 2, y: top + 76 }, column.title.replace("workers ", ""))),
  );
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
  placeColumns();
  placeBoxes();
  if (isGrouped) byId("sections").replaceChildren(...data.sections.map(drawSection));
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

function facts(tasks) {
  const [first] = tasks, last = tasks.at(-1), flops = total(data.flops, tasks), bytes = total(data.bytes, tasks);
  return described(counted(tasks.length, `${data.kind[first]} task`), {
    makes: data.layer[first],
    stage: tasks.every((task) => data.stage[task] === data.stage[first]) && data.stage[first],
    blocks: first === last || !data.index[first] ? data.index[first] : `${data.index[first]} to ${data.index[last]}`,
    flops: formatFlops(flops),
    bytes: formatBytes(bytes),
    time: `about ${formatMicroseconds(total(data.microseconds, tasks))}`,
    team: data.threads[first] > 1 && `${data.threads[first]} threads, which share that time`,
    worker: tasks.every((task) => data.worker[task] === data.worker[first]) && data.worker[first]?.toString(),
    critical: tasks.some((task) => critical.has(task)) && "on the critical path",
  });
}

function listed(heading, tasks) {
  if (!tasks.length) return [];
  const links = tasks.slice(0, MOST_LISTED).map((task) =>
    element("button", { onclick: () => goTo(task) }, `${data.kind[task]} ${data.index[task]}`));
  const more = tasks.length > MOST_LISTED ? [`and ${(tasks.length - MOST_LISTED).toLocaleString("en")} more`] : [];
  return [element("h2", {}, `${heading} ${counted(tasks.length, "task")}`), ...links, ...more];
}

// Lights the chosen tasks' neighbours strongly, and everything else that their data comes from or reaches faintly.
function light() {
  const roles = ["chosen", "needs", "feeds", "upstream", "downstream"];
  for (const part of [...edges.values(), ...boxes.map((box) => box.element)]) part.classList.remove(...roles);
  surface.classList.toggle("lit", chosen.length > 0);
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
    boxes[boxOf[other]].element.classList.add(role);
  }, (task) => task);
  const lists = Object.entries(near).flatMap(([heading, tasks]) => listed(heading, [...tasks]));
  byId("details").replaceChildren(element("p", {}, ...facts(chosen)), ...lists);
}

function place() {
  byId("world").setAttribute("transform", `translate(${view.x} ${view.y}) scale(${view.scale})`);
  const roomy = BOX.rowPitch * view.scale > 60;
  [...byId("captions").children].forEach((caption, row) => {
    caption.setAttribute("transform", `translate(14 ${view.y + row * BOX.rowPitch * view.scale - (roomy ? 4 : -5)})`);
    [...caption.children].forEach((line, k) => (line.style.display = k && !roomy ? "none" : ""));
  });
}

function fit() {
  const { width, height } = surface.getBoundingClientRect();
  const wide = Math.max(graphWidth, ...sharedCells.map(([, cell]) => cell.length * BOX.pitch)) + 30;
  const firstToLastRow = (data.layers.length - 1) * BOX.rowPitch;
  const tall = firstToLastRow + headingHeight + 2.5 * BOX.height;
  view.scale = clamp(Math.min((width - MARGIN) / wide, height / tall), 0.02, 1.4);
  view.x = (width + MARGIN - graphWidth * view.scale) / 2;
  view.y = (height - (firstToLastRow - headingHeight) * view.scale) / 2;
  place();
}

function zoom(factor, x = surface.clientWidth / 2, y = surface.clientHeight / 2) {
  factor = clamp(view.scale * factor, 0.02, 8) / view.scale;
  Object.assign(view, { x: x - (x - view.x) * factor, y: y - (y - view.y) * factor, scale: view.scale * factor });
  place();
}

function choose(tasks) {
  chosen = tasks;
  light();
}

function goTo(task) {
  open(task, true);
  draw();
  choose([task]);
  view.x = (surface.clientWidth + MARGIN) / 2 - boxes[boxOf[task]].x * view.scale;
  place();
}

function start(revealed) {
  anyOpened = false;
  const mostBoxes = (column) => (isGrouped || data.isSmall ? column.mostBoxes : MOST_BOXES);
  for (const column of columns) column.boxes = column.cells.map((tasks) => split(tasks, mostBoxes(column)));
  sharedCells = data.sharedLayers.map((row) => [row, split(data.layers[row], data.isSmall ? Infinity : 1)]);
  draw();
  if (revealed.length) {
    revealed.forEach((task) => open(task, true));
    draw();
  }
  choose([]);
  fit();
}

const boxAt = (event) => boxes[event.target.closest(".box")?.dataset.box];
explore(surface, {
  zoom,
  pan(dx, dy) {
    view.x += dx;
    view.y += dy;
    place();
  },
  hover: (event) => boxAt(event) && facts(boxAt(event).tasks),
  click(event) {
    const tasks = boxAt(event)?.tasks ?? [];
    if (tasks.length > 1) {
      open(tasks[0], false);
      draw();
    }
    choose(tasks);
  },
});
byId("fit").onclick = fit;
byId("zoom-in").onclick = () => zoom(1.5);
byId("zoom-out").onclick = () => zoom(1 / 1.5);
byId("merge").onclick = () => start([]);
byId("path").hidden = data.critical.length > MOST_OPENED;
byId("path").onclick = () => start(data.critical);
addEventListener("keydown", (event) => event.key === "Escape" && choose([]));

byId("margin").setAttribute("width", MARGIN);
data.layers.forEach((tasks, row) => {
  const flops = total(data.flops, tasks), bytes = total(data.bytes, tasks);
  const amounts = [flops && formatFlops(flops), bytes && formatBytes(bytes)].filter(Boolean);
  const caption = shape(
    "g",
    {},
    shape("text", { class: "name" }, `${data.kind[tasks[0]]} ${data.layer[tasks[0]]}`),
    shape("text", { y: 14 }, counted(tasks.length, "task")),
    shape("text", { y: 27 }, amounts.join(", ")),
  );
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
start([]);
new ResizeObserver(fit).observe(surface);
