// What both pages share: the packed data, units, the tooltip, and dragging and zooming.

const byId = (id) => document.getElementById(id);
const characters = atob(byId("data").textContent), packed = new Uint8Array(characters.length);
for (let k = 0; k < packed.length; k++) packed[k] = characters.charCodeAt(k);
const data = await new Response(new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"))).json();

// Lists of positions arrive as differences.
function accumulate(steps) {
  for (let k = 1; k < steps.length; k++) steps[k] += steps[k - 1];
}
[data.needs, data.after, data.layers ?? []].forEach((lists) => lists.forEach(accumulate));

const pageStyle = getComputedStyle(document.documentElement);
const themed = (name) => pageStyle.getPropertyValue(`--${name}`);
const fillOf = (task) => data.colours.kinds[data.kind[task]];
const critical = new Set(data.critical);
document.documentElement.style.setProperty("--critical", data.colours.critical);
document.documentElement.style.setProperty("--transfer", data.colours.transfer);

function scaled(value, units) {
  let step = 0;
  for (; value >= 999.5 && step < units.length - 1; step++) value /= 1000;
  return `${Number(value.toPrecision(3))} ${units[step]}`;
}
const formatBytes = (count) => scaled(count, ["B", "kB", "MB", "GB", "TB", "PB"]);
const formatFlops = (count) => scaled(count, ["flop", "kflop", "Mflop", "Gflop", "Tflop", "Pflop"]);
const formatMicroseconds = (count) => scaled(count, ["us", "ms", "s"]);
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const total = (column, tasks) => tasks.reduce((sum, task) => sum + column[task], 0);
const clamp = (value, low, high) => Math.min(high, Math.max(low, value));

// Strings among the children become text nodes, never markup.
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// A heading over the facts that are not empty.
function described(heading, facts) {
  const rows = Object.entries(facts).filter(([, value]) => value);
  const terms = rows.flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]);
  return [element("b", {}, heading), element("dl", {}, ...terms)];
}

function showTip(event, content) {
  const tip = byId("tip"), gap = 14;
  tip.hidden = !content;
  if (!content) return;
  tip.replaceChildren(...content);
  const beside = (at, size, room) => `${Math.max(0, at + gap + size > room ? at - gap - size : at + gap)}px`;
  tip.style.left = tip.style.top = 0; // so that it is measured at its full size
  const [left, top] = [beside(event.clientX, tip.offsetWidth, innerWidth), beside(event.clientY, tip.offsetHeight, innerHeight)];
  Object.assign(tip.style, { left, top });
}

// Each key is [name, colour], for a patch, or [name, colour, a CSS border style], for a line.
function showLegend(id, keys) {
  for (const [name, colour, line] of keys) {
    const style = line ? `border-top: 2px ${line} ${colour}` : `height: 11px; background: ${colour}`;
    byId(id).append(element("span", { className: "key" }, element("i", { style }), name));
  }
}
const kindKeys = Object.entries(data.colours.kinds).filter(([kind]) => kind !== "gate");

// Calls pan(dx, dy), zoom(factor, x, y), click(event, x, y) and hover(event, x, y), which gives the tooltip.
function explore(surface, { pan, zoom, click, hover }) {
  const SLACK = 4; // pixels that a click may move
  const within = (event) => {
    const frame = surface.getBoundingClientRect();
    return [event.clientX - frame.left, event.clientY - frame.top];
  };
  let held = null, dragged = false;
  surface.addEventListener("pointerdown", (event) => ([held, dragged] = [within(event), false]));
  surface.addEventListener("pointermove", (event) => {
    const [x, y] = within(event);
    if (!event.buttons) held = null;
    if (held && (dragged || Math.hypot(x - held[0], y - held[1]) > SLACK)) {
      surface.setPointerCapture(event.pointerId);
      pan(x - held[0], y - held[1]);
      [held, dragged] = [[x, y], true];
    }
    showTip(event, held ? null : hover(event, x, y));
  });
  surface.addEventListener("pointerleave", (event) => showTip(event, null));
  surface.addEventListener("click", (event) => {
    showTip(event, null);
    if (!dragged) click(event, ...within(event));
  });
  surface.addEventListener("wheel", (event) => {
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1); // some mice count lines
    if (zoom(Math.exp(-pixels / 400), ...within(event)) !== false) event.preventDefault();
  }, { passive: false });
}

