// What every part of the page uses. Users' text only ever enters the page as text nodes.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);

const RATES = {
  prevalence: "HIV prevalence",
  art_coverage: "ART coverage",
  incidence: "HIV incidence, per year",
};

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const orDash = (format) => (value) => (value === null ? "–" : format(value));
const threeFigures = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const people = orDash((count) => threeFigures.format(Math.round(count)));
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 }).format;
const percent = orDash((share) => `${(100 * share).toFixed(share < 0.02 ? 2 : 1)}%`);
const roundPercent = (share) => `${threeFigures.format(100 * share)}%`;
// A finite number of draws never shows that something is certain.
const chance = orDash((p) => (p > 0.99 ? ">99%" : p < 0.01 ? "<1%" : `${Math.round(100 * p)}%`));
const interval = ([, lower, upper], format) => `${format(lower)} to ${format(upper)}`;
const withInterval = (estimate, format) => `${format(estimate[0])} (${interval(estimate, format)})`;
const plural = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** Round numbers that span low to high, in about `count` steps or fewer. */
function ticks(low, high, count) {
  const rough = (high - low || high || 1) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 2.5, 5, 10].find((multiple) => multiple * power >= rough * (1 - 1e-9));
  const first = Math.floor(low / step);
  const last = Math.max(Math.ceil(high / step - 1e-9), first + 1);
  return Array.from({ length: last - first + 1 }, (_, i) => (first + i) * step);
}

/** The area and those that hold it, as positions in data.areas. */
function lineage(index) {
  const parent = data.areas[index].parent;
  return parent === null ? [index] : [index, ...lineage(parent)];
}

function placeName(index) {
  const { name, parent } = data.areas[index];
  return parent === null || data.areas[parent].name === name ? name : `${name}, ${data.areas[parent].name}`;
}

/** List the areas that pass `keep` in a drop-down, level by level. */
function offerAreas(select, keep) {
  const levels = new Map();
  data.areas.forEach((area, index) => {
    if (!keep(index)) return;
    if (!levels.has(area.level)) levels.set(area.level, select.appendChild(html("optgroup", { label: area.level })));
    levels.get(area.level).append(html("option", { value: index }, area.name));
  });
}

/** Call `draw` now, and whenever one of the controls changes. */
function drawOn(controls, draw) {
  for (const control of controls) control.addEventListener(control.tagName === "SELECT" ? "change" : "input", draw);
  draw();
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
