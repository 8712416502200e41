// Building the page. Users' text only ever enters it as text nodes.

const byId = (id) => document.getElementById(id);
const isNarrow = () => matchMedia("screen and (max-width: 700px)").matches;

function fill(node, attributes, children) {
  for (const name in attributes) node.setAttribute(name, attributes[name]);
  node.append(...children);
  return node;
}
const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const parts = [];

/** Fill the element `id` with what `draw` returns for the width of one of its cards. `controls` redraw it alone. */
function part(id, draw, controls = []) {
  const holder = byId(id);
  if (!holder) return;
  const one = { holder, width: 0, redraw: () => holder.replaceChildren(...draw(one.width)) };
  parts.push(one);
  for (const control of controls) byId(control).addEventListener("change", one.redraw);
}

const CARD_EDGES = 30;

function measureParts() {
  for (const one of parts) {
    const column = parseFloat(getComputedStyle(one.holder).gridTemplateColumns);
    one.width = Math.max(Math.floor(column || one.holder.clientWidth) - CARD_EDGES, 220);
  }
}

const tips = new WeakMap();

/** Show the lines that `describe` returns while the pointer is on the node. */
function withTip(node, describe) {
  tips.set(node, describe);
  return node;
}

function showTip(event) {
  const tooltip = byId("tooltip");
  const describe = tips.get(event.target);
  tooltip.hidden = !describe;
  if (!describe) return;
  tooltip.textContent = describe().join("\n");
  const { clientWidth, clientHeight } = document.documentElement;
  const below = event.clientY + 16 + tooltip.offsetHeight < clientHeight;
  tooltip.style.left = `${Math.max(0, Math.min(event.clientX + 14, clientWidth - 324))}px`;
  tooltip.style.top = `${below ? event.clientY + 16 : event.clientY - 8 - tooltip.offsetHeight}px`;
}
document.addEventListener("pointermove", showTip);
document.addEventListener("pointerdown", showTip);
document.addEventListener("scroll", () => (byId("tooltip").hidden = true));

/** The card of a chart, with its downloads. `rows` gives its numbers, under a row of headings. */
function chartCard({ name, title, subtitle, chart, rows, note }) {
  chart.setAttribute("aria-label", joined(title, subtitle));
  const picture = () => standalone(chart, title, subtitle, note);
  const formats = { PNG: () => asPng(picture()), SVG: () => asSvg(picture()), CSV: () => asCsv(rows()) };
  const footer = [note ? html("p", { class: "guide" }, note) : "", downloads(joined(title, subtitle), formats)];
  return html("div", { class: "card", "data-chart": name }, ...cardHeading(title, subtitle), chart, ...footer);
}

const cardHeading = (title, subtitle) => [html("h3", {}, title), html("p", { class: "guide" }, subtitle)];

/** A card that says why it has no chart. */
function emptyCard(name, title, reason = say(_("Not estimated for {time}."), { time: choice.time.label })) {
  return html("div", { class: "card empty", "data-chart": name }, ...cardHeading(title, reason));
}
