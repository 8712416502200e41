// District maps: estimates, their uncertainty, the policy targets and ART flows.

// From ColorBrewer (Cynthia Brewer, Pennsylvania State University). Each is safe for colour-blind readers.
const RAMPS = {
  prevalence: ["#ffffb2", "#fed976", "#feb24c", "#fd8d3c", "#f03b20", "#bd0026"],
  art_coverage: ["#ffffcc", "#c7e9b4", "#7fcdbb", "#41b6c4", "#2c7fb8", "#253494"],
  incidence: ["#feebe2", "#fcc5c0", "#fa9fb5", "#f768a1", "#c51b8a", "#7a0177"],
  uncertainty: ["#f7f7f7", "#d9d9d9", "#bdbdbd", "#969696", "#636363", "#252525"],
  flows: ["#eff3ff", "#c6dbef", "#9ecae1", "#6baed6", "#4292c6", "#2171b5"],
};
const BAD_TO_GOOD = ["#b35806", "#fdb863", "#e6e6e6", "#92c5de", "#2166ac"];
const NO_VALUE = "#ffffff";
const CHANCE_BREAKS = [0.1, 0.3, 0.7, 0.9];
const CHANCE_CLASSES = [
  ["Very unlikely", "under 10%"],
  ["Unlikely", "10 to 30%"],
  ["Unclear", "30 to 70%"],
  ["Likely", "70 to 90%"],
  ["Very likely", "90% or more"],
];
const LARGEST_FLOWS = 15;

const districts = data.map.districts;
const classOf = (value, breaks) => breaks.filter((limit) => value >= limit).length;

function isDark(colour) {
  const [red, green, blue] = colour.match(/\w\w/g).map((hex) => parseInt(hex, 16));
  return 0.3 * red + 0.59 * green + 0.11 * blue < 135;
}

/** The districts inside the area chosen in a zoom control, and the frame that shows them. */
function zoomedView(select) {
  const inside = districts.map(({ area }) => select.value === "" || lineage(area).includes(Number(select.value)));
  const boxes = districts.filter((_, i) => inside[i]).map(({ box }) => box);
  const [left, top] = [0, 1].map((side) => Math.min(...boxes.map((box) => box[side])));
  const [right, bottom] = [2, 3].map((side) => Math.max(...boxes.map((box) => box[side])));
  const size = Math.max(right - left, bottom - top, 1);
  const pad = 0.02 * size;
  return { inside, size, frame: [left - pad, top - pad, right - left + 2 * pad, bottom - top + 2 * pad] };
}

function offerZoom(select) {
  const parents = new Set(data.areas.map(({ parent }) => parent));
  const holdsAll = (index) => districts.every(({ area }) => lineage(area).includes(index));
  select.append(html("option", { value: "" }, "Whole map"));
  offerAreas(select, (index) => parents.has(index) && !holdsAll(index));
  select.parentNode.hidden = select.length === 1;
}

/** A map in which district i has colours[i], and describe(i) as its tip. */
function districtMap(label, view, colours, describe) {
  const mark = (tag, attributes, i) => {
    const kind = !view.inside[i] ? "outside" : isDark(colours[i]) ? "dark" : "light";
    const look = { class: `district ${kind}`, fill: colours[i], "data-district": i };
    return withTip(svg(tag, { ...attributes, ...look }), () => [placeName(districts[i].area), ...describe(i)]);
  };
  const shapes = districts.map(({ path }, i) => mark("path", { d: path }, i));
  const radius = view.size * (districts.length > 200 ? 0.006 : 0.011);
  const dots = districts.flatMap(({ speck, centre: [cx, cy] }, i) =>
    view.inside[i] && speck !== null && speck < 2 * radius ? [mark("circle", { cx, cy, r: radius }, i)] : [],
  );
  const frame = { class: "map", viewBox: view.frame.join(" "), role: "img", "aria-label": label };
  return svg("svg", frame, ...shapes, ...dots);
}

/** Round class limits and their colours. The end classes are open, so that a few outliers do not flatten the map. */
function colourScale(values, ramp) {
  const sorted = values.filter((value) => value !== null).sort((a, b) => a - b);
  const trim = Math.floor(0.02 * sorted.length);
  const [low, high] = [sorted[trim] ?? 0, sorted.at(-1 - trim) ?? 0];
  const candidates = [6, 5, 4].map((count) => ticks(low, high, count));
  let limits = candidates.find((found) => found.length <= ramp.length + 1);
  if (limits.length < 3) limits = [limits[0], ...limits, limits[1]];
  const breaks = limits.slice(1, -1);
  const colours = limits.slice(1).map((_, i) => ramp[Math.round((i * (ramp.length - 1)) / breaks.length)]);
  return { breaks, colours };
}

function shadedMap(caption, view, values, ramp, format, describe) {
  const { breaks, colours } = colourScale(values.filter((_, i) => view.inside[i]), ramp);
  const fills = values.map((value) => (value === null ? NO_VALUE : colours[classOf(value, breaks)]));
  const steps = colours.map((colour, i) =>
    html("div", { style: `background:${colour}` }, i ? html("span", {}, format(breaks[i - 1])) : ""),
  );
  const map = districtMap(caption, view, fills, describe);
  return html("figure", {}, html("figcaption", {}, caption), map, html("div", { class: "scale" }, ...steps));
}

function estimateCard(indicator, group, view) {
  const estimates = districts.map(({ area }) => group.estimates[indicator][area]);
  const describe = (i) => [`${RATES[indicator]}: ${withInterval(estimates[i], percent)}`];
  const means = estimates.map(([mean]) => mean);
  const widths = estimates.map(([mean, lower, upper]) => (mean === null ? null : upper - lower));
  const points = (share) => threeFigures.format(100 * share);
  const pair = [
    shadedMap(`${group.label} (%)`, view, means, RAMPS[indicator], points, describe),
    shadedMap("Uncertainty (% points)", view, widths, RAMPS.uncertainty, points, describe),
  ];
  const title = html("h3", {}, RATES[indicator]);
  return html("div", { class: "card", "data-indicator": indicator }, title, html("div", { class: "pair" }, ...pair));
}

function targetCard(indicator, title, colours, group, view) {
  const chances = districts.map(({ area }) => group.chances[indicator][area]);
  const classes = chances.map((p) => (p === null ? null : classOf(p, CHANCE_BREAKS)));
  const describe = (i) => [
    `Chance of being above ${roundPercent(data.thresholds[indicator])}: ${chance(chances[i])}`,
    `${RATES[indicator]}: ${withInterval(group.estimates[indicator][districts[i].area], percent)}`,
  ];
  const key = CHANCE_CLASSES.map(([word, range], k) => {
    const count = classes.filter((found, i) => found === k && view.inside[i]).length;
    const words = [html("b", {}, word), html("small", {}, `${range} · ${plural(count, "district")}`)];
    return html("li", { style: `border-color:${colours[k]}` }, ...words);
  });
  const map = districtMap(title, view, classes.map((k) => colours[k] ?? NO_VALUE), describe);
  const body = html("div", { class: "target" }, map, html("ul", { class: "classes" }, ...key.reverse()));
  const heading = [html("h3", {}, title), html("p", { class: "guide" }, group.label)];
  return html("div", { class: "card", "data-indicator": indicator }, ...heading, body);
}

function drawMaps() {
  const group = data.groups[byId("map-group").value];
  const view = zoomedView(byId("map-zoom"));
  const [coverage, incidence] = [data.thresholds.art_coverage, data.thresholds.incidence].map(roundPercent);
  byId("estimate-maps").classList.toggle("tall", data.map.width < 0.6 * data.map.height);
  byId("estimate-maps").replaceChildren(...Object.keys(RATES).map((name) => estimateCard(name, group, view)));
  byId("target-maps").replaceChildren(
    targetCard("art_coverage", `Is ART coverage above ${coverage}?`, BAD_TO_GOOD, group, view),
    targetCard("incidence", `Is incidence above ${incidence} a year?`, [...BAD_TO_GOOD].reverse(), group, view),
  );
}

/** An arrow between two districts, kept to one side so that the opposite flow shows too. */
function flowArrow(flow, largest, view) {
  const [[x0, y0], [x1, y1]] = [districts[flow.from].centre, districts[flow.to].centre];
  const length = Math.max(0.8 * Math.hypot(x1 - x0, y1 - y0), 0.035 * view.size);
  const half = view.size * (0.002 + 0.003 * Math.sqrt(flow.count[0] / largest));
  const [neck, barb] = [length - 5 * half, 3 * half];
  const outline = [[0, -half], [neck, -half], [neck, -barb], [length, 0], [neck, barb], [neck, half], [0, half]];
  const angle = (Math.atan2(y1 - y0, x1 - x0) * 180) / Math.PI;
  const transform = `translate(${x1} ${y1}) rotate(${angle}) translate(${-1.1 * length} ${half})`;
  return withTip(svg("polygon", { class: "arrow", points: outline.join(" "), transform }), () => [
    `${districtName(flow.from)} to ${districtName(flow.to)}`,
    `${withInterval(flow.count, people)} people`,
  ]);
}

const districtName = (i) => data.areas[districts[i].area].name;

function flowRow({ from, to, count, ofResidents, ofClients }) {
  const names = [from, to].map((i) => html("td", { class: "text" }, districtName(i)));
  const figures = [people(count[0]), interval(count, people), percent(ofResidents), percent(ofClients)];
  return html("tr", {}, ...names, ...figures.map((figure) => html("td", {}, figure)));
}

function drawFlows() {
  const view = zoomedView(byId("flow-zoom"));
  const { away, visitors, pairs } = data.flows;
  const largest = pairs
    .map(([from, to, mean, lower, upper, ofResidents, ofClients]) => {
      return { from, to, count: [mean, lower, upper], ofResidents, ofClients };
    })
    .filter(({ from, to }) => view.inside[from] || view.inside[to])
    .slice(0, LARGEST_FLOWS);
  const figure = shadedMap("All ages", view, away, RAMPS.flows, roundPercent, (i) => [
    `Residents on ART treated elsewhere: ${percent(away[i])}`,
    `Clients who live elsewhere: ${percent(visitors[i])}`,
  ]);
  figure.querySelector("svg").append(...largest.map((flow) => flowArrow(flow, largest[0].count[0] || 1, view)));
  byId("flow-map").replaceChildren(byId("flow-map").firstElementChild, figure);
  byId("flow-table").tBodies[0].replaceChildren(...largest.map(flowRow));
}

offerZoom(byId("map-zoom"));
drawOn([byId("map-group"), byId("map-zoom")], drawMaps);
if (data.flows) {
  offerZoom(byId("flow-zoom"));
  drawOn([byId("flow-zoom")], drawFlows);
}
