// The run page. The timeline and the memory plot share one window of time, in microseconds.

const LEFT = data.rows.some(({ name }) => name.includes(",")) ? 200 : 140, RIGHT = 12, AXIS = 24; // pixels around a plot
const ROW = clamp(Math.floor(480 / data.rows.length), 3, 44), MEMORY_HEIGHT = 200;
const TASK_SHARE = data.transfers.start.length ? 0.68 : 0.86; // of a row; transfers go below
const INKS = ["#1f6fb2", "#d9822b", "#2e8b57", "#7b4fb0", "#8c564b", "#17a2b8"], DOTTED = [2, 2];
const HELP = "Scroll to zoom and drag to pan. Click a task to light what it needs and feeds. " +
  "Keys: arrows choose a task, Shift and arrows pan, + and - zoom, F fits, N and P step.";
const READABLE = 24; // pixels that a task takes at least, for whoever goes to it

const timeline = byId("timeline"), { transfers } = data, elapsed = data.elapsed * 1e6;
const tasksIn = data.rows.map(() => []), transfersTo = data.processes.map(() => []);
data.row.forEach((row, task) => tasksIn[row].push(task));
data.helpers.forEach((steps, task) => {
  let row = 0;
  for (const step of steps) tasksIn[(row += step)].push(task);
});
tasksIn.forEach((tasks) => tasks.sort((a, b) => data.start[a] - data.start[b]));
transfers.target.forEach((process, k) => transfersTo[process].push(k));
const view = { from: 0, span: elapsed };
let chosen = null, followed = null, roles = new Map(), queued = false;

const plotWidth = () => timeline.clientWidth - LEFT - RIGHT;
const timeAt = (x) => view.from + ((x - LEFT) / plotWidth()) * view.span;

function ticks(low, high, count) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((multiple) => power * multiple >= rough), values = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++) values.push(k * step);
  return values;
}

// Clears a canvas, draws the time axis, lets `label` write in the margin, and then lets `paint` fill the plot.
function plot(canvas, height, label, paint) {
  const width = plotWidth(), xOf = (time) => LEFT + ((time - view.from) / view.span) * width;
  canvas.style.height = `${height + AXIS}px`;
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = (height + AXIS) * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { font: "12px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
  const [unit, name] = elapsed >= 2e6 ? [1e6, "s"] : [1e3, "ms"];
  for (const time of ticks(view.from, view.from + view.span, width / 110)) {
    pen.fillStyle = themed("rule");
    pen.fillRect(xOf(time), 0, 1, height + 4);
    pen.fillStyle = themed("faint");
    pen.fillText(`${Number((time / unit).toPrecision(10))} ${name}`, xOf(time), height + 14);
  }
  Object.assign(pen, { textAlign: "right", fillStyle: themed("faint") });
  label(pen);
  pen.beginPath();
  pen.rect(LEFT, 0, width, height);
  pen.clip();
  paint(pen, xOf);
}

function drawTimeline() {
  const label = (pen) => data.rows.forEach(({ name, busy }, row) => {
    const text = `${name}, ${Math.round((100 * busy) / data.elapsed)}% busy`;
    if (row % Math.ceil(18 / ROW) === 0) pen.fillText(text, LEFT - 8, Math.max(7, (row + TASK_SHARE / 2) * ROW));
  });
  plot(timeline, data.rows.length * ROW, label, (pen, xOf) => {
    // [left, width] in pixels, or nothing if it is out of view.
    const extent = (spans, k) => {
      const left = xOf(spans.start[k]), right = xOf(spans.start[k] + spans.length[k]);
      const seen = spans.start[k] <= view.from + view.span && right >= LEFT;
      return seen && [left, Math.max(1, right - left)];
    };
    const bar = (spans, k, top, height, colour) => {
      const [left, width] = extent(spans, k) || [];
      if (!width) return;
      pen.fillStyle = colour;
      pen.fillRect(left, top, width, height);
      if (width > 4) pen.clearRect(left, top, 1, height); // parts it from its neighbour
    };
    pen.globalAlpha = chosen === null ? 1 : 0.25;
    data.rows.forEach(({ process }, row) => {
      let covered = -Infinity; // a task that ends within a pixel that is already painted would add nothing
      for (const task of tasksIn[row]) {
        const right = Math.ceil(xOf(data.start[task] + data.length[task]));
        if (right > covered) bar(data, task, row * ROW, TASK_SHARE * ROW, fillOf(task));
        covered = right;
      }
      for (const k of transfersTo[process]) bar(transfers, k, (row + 0.72) * ROW, 0.17 * ROW, data.colours.transfer);
    });
    for (const task of critical) bar(data, task, data.row[task] * ROW, Math.min(3, ROW / 2), data.colours.critical);
    pen.globalAlpha = 1;
    for (const [task, colour] of roles) {
      bar(data, task, data.row[task] * ROW, TASK_SHARE * ROW, fillOf(task));
      const [left, width] = extent(data, task) || [];
      Object.assign(pen, { strokeStyle: colour, lineWidth: 1.5 });
      if (width) pen.strokeRect(left, data.row[task] * ROW + 1, width, TASK_SHARE * ROW - 2);
    }
  });
}

// A sample is [time, resident kB, managed kB], and holds the most since the sample before.
const highest = data.memory.flatMap(({ samples }) => samples).reduce(
  (most, [, resident, managed]) => Math.max(most, 1e3 * resident, 1e3 * managed), Math.max(1e3, data.plannedMemory));

const named = data.processes.length <= INKS.length, inkOf = (process) => INKS[named ? process : 0];

function drawMemory() {
  const yOf = (bytes) => MEMORY_HEIGHT - 1 - (bytes / (1.08 * highest)) * MEMORY_HEIGHT, levels = ticks(0, highest, 5);
  const label = (pen) => levels.forEach((bytes) => pen.fillText(formatBytes(bytes), LEFT - 8, yOf(bytes)));
  plot(byId("memory"), MEMORY_HEIGHT, label, (pen, xOf) => {
    const line = (points, strokeStyle, dashes = []) => {
      pen.setLineDash(dashes);
      pen.beginPath();
      points.forEach(([time, bytes]) => pen.lineTo(xOf(time), yOf(bytes)));
      pen.strokeStyle = strokeStyle;
      pen.stroke();
    };
    const level = (bytes) => [[view.from, bytes], [view.from + view.span, bytes]];
    levels.forEach((bytes) => line(level(bytes), themed("rule")));
    Object.assign(pen, { lineWidth: 1.5, globalAlpha: clamp(4 / data.memory.length, 0.3, 1) });
    for (const { process, samples, managed } of data.memory) {
      const steps = (column) => samples.flatMap((sample, k) =>
        [samples[Math.max(0, k - 1)][0], sample[0]].map((time) => [time, 1e3 * sample[column]]));
      line(steps(1), inkOf(process));
      if (managed) line(steps(2), inkOf(process), DOTTED);
    }
    pen.globalAlpha = 1;
    if (data.plannedMemory) line(level(data.plannedMemory), data.colours.critical, [6, 4]);
  });
}

function draw() {
  drawTimeline();
  if (data.memory.length) drawMemory();
}

function show(from, span) {
  view.span = span;
  view.from = clamp(from, 0, elapsed - span);
  if (queued) return;
  queued = true;
  requestAnimationFrame(() => {
    queued = false;
    draw();
  });
}

// Gives false when it can go no further, so that the wheel scrolls the page instead.
function zoom(factor, x = LEFT + plotWidth() / 2) {
  const span = clamp(view.span / factor, Math.min(20, elapsed), elapsed), pivot = timeAt(x);
  if (span === view.span || x < LEFT) return false;
  const from = pivot - ((pivot - view.from) * span) / view.span;
  const isSeen = followed && followed.start < view.from + view.span && followed.stop > view.from;
  show(isSeen ? nearestWithFollowed(from, span) : from, span);
}

// The start of the nearest window that holds what was chosen, or that lies within it if it is longer.
function nearestWithFollowed(from, span) {
  const inset = span / 50, ends = [followed.start - inset, followed.stop + inset - span];
  return clamp(from, Math.min(...ends), Math.max(...ends));
}

// Shows a task or a transfer whole, and large enough to see.
function reveal(spans, k) {
  const length = Math.max(1, spans.length[k]);
  followed = { start: spans.start[k], stop: spans.start[k] + length };
  const span = clamp(clamp(view.span, 1.1 * length, (length * plotWidth()) / READABLE), Math.min(20, elapsed), elapsed);
  show(span === view.span ? nearestWithFollowed(view.from, span) : followed.start + (length - span) / 2, span);
  timeline.scrollIntoView({ block: "nearest" });
}
const pan = (dx) => show(view.from - (dx / plotWidth()) * view.span, view.span);

// The one of `candidates` under the pointer, or else the nearest within two pixels.
function under(x, spans, candidates) {
  const time = timeAt(x);
  let found, least = (2 * view.span) / plotWidth();
  for (const k of x < LEFT ? [] : candidates) {
    const distance = Math.max(0, spans.start[k] - time, time - spans.start[k] - spans.length[k]);
    if (distance < least) [found, least] = [k, distance];
  }
  return found;
}

const rate = (format, amount, microseconds) => amount && microseconds && `${format((1e6 * amount) / microseconds)}/s`;

function taskFacts(task) {
  return described(`${data.kind[task]} task`, {
    makes: data.layer[task],
    stage: data.stage[task],
    blocks: data.index[task],
    time: `${formatMicroseconds(data.length[task])}, from ${formatMicroseconds(data.start[task])}`,
    flops: data.flops[task] && formatFlops(data.flops[task]),
    rate: rate(formatFlops, data.flops[task], data.length[task]),
    bytes: formatBytes(data.bytes[task]),
    team: data.threads[task] > 1 && `${data.threads[task]} threads`,
    worker: data.rows[data.row[task]].name,
    critical: critical.has(task) && "on the critical path",
  });
}

function transferFacts(k) {
  return described("transfer", {
    from: transfers.source[k],
    to: data.processes[transfers.target[k]],
    bytes: formatBytes(transfers.bytes[k]),
    time: formatMicroseconds(transfers.length[k]),
    rate: rate(formatBytes, transfers.bytes[k], transfers.length[k]),
  });
}

function hoverTimeline(_, x, y) {
  const row = Math.floor(y / ROW);
  if (!data.rows[row]) return null;
  const { name, process } = data.rows[row];
  if (x < LEFT) return described(name, { address: data.addresses[process], tasks: counted(tasksIn[row].length, "task") });
  const onTasks = y / ROW - row <= TASK_SHARE;
  const found = onTasks ? under(x, data, tasksIn[row]) : under(x, transfers, transfersTo[data.rows[row].process]);
  return found === undefined ? null : (onTasks ? taskFacts : transferFacts)(found);
}

const hoverMemory = (_, x) => (x < LEFT ? null : memoryFacts(timeAt(x)));

function memoryFacts(time) {
  const FULLEST = 8;
  const now = data.memory.map((own) => [own, own.samples.find((sample) => sample[0] >= time) ?? own.samples.at(-1)]);
  const lines = now.sort((a, b) => b[1][1] - a[1][1]).slice(0, FULLEST).map(([own, [, resident, managed]]) => [
    data.processes[own.process],
    `${formatBytes(1e3 * resident)} resident${own.managed ? `, ${formatBytes(1e3 * managed)} managed` : ""}`,
  ]);
  return described(`memory at ${formatMicroseconds(time)}`, Object.fromEntries(lines));
}

function choose(task = null) {
  chosen = task;
  followed = task === null ? null : { start: data.start[task], stop: data.start[task] + data.length[task] };
  byId("details").replaceChildren();
  roles = new Map();
  byId("selection").textContent = HELP;
  if (task !== null) {
    const fed = [...data.needs.keys()].filter((other) => data.needs[other].includes(task));
    data.after[task].forEach((other) => roles.set(other, themed("gate")));
    data.needs[task].forEach((other) => roles.set(other, themed("needs")));
    fed.forEach((other) => roles.set(other, themed("feeds")));
    const awaited = [...data.needs[task], ...data.after[task]];
    const ready = awaited.reduce((last, other) => Math.max(last, data.start[other] + data.length[other]), 0);
    const delay = formatMicroseconds(Math.max(0, data.start[task] - ready));
    roles.set(task, "black");
    const lists = neighbourLists({ Needs: data.needs[task], "Waits for": data.after[task], Feeds: fed }, entry, goTo);
    byId("details").replaceChildren(...taskFacts(task), ...lists, ...(data.memory.length ? memoryFacts(followed.stop) : []));
    byId("selection").textContent =
      `The ${data.kind[task]} task ${data.index[task]} needs ${counted(data.needs[task].length, "task")} and feeds ${fed.length}.` +
      (awaited.length ? ` It began ${delay} after the last that it waited for ended.` : "");
  }
  draw();
}

const entry = (task) => taskEntry(task, data.rows[data.row[task]].name, data.length[task]);

function goTo(task) {
  choose(task);
  reveal(data, task);
}

const transferEntry = (k) => [
  `${transfers.source[k]} to ${data.processes[transfers.target[k]]}`,
  `${formatBytes(transfers.bytes[k])}, ${formatMicroseconds(transfers.length[k])}, from ${formatMicroseconds(transfers.start[k])}`,
];

function goToTransfer(k) {
  choose();
  byId("details").replaceChildren(...transferFacts(k));
  reveal(transfers, k);
}

// To the next task in the row, or the nearest in time of a row above or below. A team's task counts in its first row.
function move(along, down) {
  if (chosen === null) return goTo(data.critical[0]);
  const ownTasks = (row) => tasksIn[row].filter((task) => data.row[task] === row);
  if (along) {
    const own = ownTasks(data.row[chosen]);
    return goTo(own[clamp(own.indexOf(chosen) + along, 0, own.length - 1)]);
  }
  const distance = (task) => Math.abs(data.start[task] - data.start[chosen]);
  for (let row = data.row[chosen] + down; data.rows[row]; row += down) {
    const [nearest] = ownTasks(row).sort((a, b) => distance(a) - distance(b));
    if (nearest !== undefined) return goTo(nearest);
  }
}

function showBars(id, values, format, colourOf) {
  const longest = Math.max(...Object.values(values));
  for (const [name, value] of Object.entries(values)) {
    const bar = element("i", { style: `width: ${(100 * value) / longest}%; background: ${colourOf(name)}` });
    byId(id).append(element("span", {}, name), element("span", {}, bar), element("span", {}, format(value)));
  }
  byId(id).parentElement.hidden = !byId(id).children.length;
}

const boundColours = { elapsed: themed("edge"), "critical path": data.colours.critical };
showBars("bounds", data.bounds, (seconds) => formatMicroseconds(1e6 * seconds), (name) => boundColours[name] ?? INKS[0]);
showBars("rates", data.rates, (flops) => `${Number((flops / 1e9).toPrecision(3))} Gflop/s`, (kind) => data.colours.kinds[kind]);
showLegend("legend", [
  ...kindKeys,
  ...(transfers.start.length ? [["transfer to the worker", data.colours.transfer]] : []),
  ["critical path", data.colours.critical, "solid"],
  ...(data.after.some((tasks) => tasks.length) ? [["waits for (a gate)", themed("gate"), "solid"]] : []),
  ["needs", themed("needs"), "solid"],
  ["feeds", themed("feeds"), "solid"],
]);
showLegend("memory-legend", [
  ...(named ? data.memory.map(({ process }) => [data.processes[process], inkOf(process)]) : []),
  ["resident", themed("faint"), "solid"],
  ...(data.memory.some((own) => own.managed) ? [["managed by Dask", themed("faint"), "dotted"]] : []),
  ...(data.plannedMemory ? [[`the plan's bound, ${formatBytes(data.plannedMemory)}`, data.colours.critical, "dashed"]] : []),
]);
byId("memory-section").hidden = !data.memory.length;

explore(timeline, { pan, zoom, hover: hoverTimeline, click: (_, x, y) => choose(under(x, data, tasksIn[Math.floor(y / ROW)] ?? [])) });
explore(byId("memory"), { pan, zoom, hover: hoverMemory, click: () => choose() });
byId("fit").onclick = () => show(0, elapsed);
byId("zoom-in").onclick = () => zoom(2);
byId("zoom-out").onclick = () => zoom(1 / 2);
onKeys(window, { Escape: () => choose() });
onKeys(timeline, {
  ArrowLeft: () => move(-1, 0),
  ArrowRight: () => move(1, 0),
  ArrowUp: () => move(0, -1),
  ArrowDown: () => move(0, 1),
  "Shift+ArrowLeft": () => pan(plotWidth() / 4),
  "Shift+ArrowRight": () => pan(-plotWidth() / 4),
});
addTour("Critical path", data.critical, entry, goTo);
addTour("Longest tasks", longestOf(data.length.keys(), data.length), entry, goTo);
addTour("Longest transfers", longestOf(transfers.length.keys(), transfers.length), transferEntry, goToTransfer);
addEventListener("resize", () => {
  draw();
  if (followed) timeline.scrollIntoView({ block: "nearest" });
});
choose();
