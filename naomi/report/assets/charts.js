// Charts: the age and sex profiles, and each source of data beside the fit.

const PLOT = { width: 360, height: 270, left: 58, right: 342, top: 12, bottom: 228 };
const SEXES = { women: "Women and girls", men: "Men and boys" };
const CROWDED = 150;

const scale = (low, high, from, to) => (value) => from + ((value - low) / (high - low)) * (to - from);
const label = (x, y, text, anchor = "middle") => svg("text", { x, y, "text-anchor": anchor }, text);

/** An empty chart with a labelled vertical axis, and that axis's scale. */
function chartFrame(description, yTicks, format, xTitle, yTitle) {
  const y = scale(yTicks[0], yTicks.at(-1), PLOT.bottom, PLOT.top);
  const chart = svg("svg", { viewBox: `0 0 ${PLOT.width} ${PLOT.height}`, role: "img", "aria-label": description });
  for (const tick of yTicks) {
    chart.append(svg("line", { class: "grid", x1: PLOT.left, x2: PLOT.right, y1: y(tick), y2: y(tick) }));
    chart.append(label(PLOT.left - 6, y(tick) + 4, format(tick), "end"));
  }
  chart.append(label((PLOT.left + PLOT.right) / 2, PLOT.height - 5, xTitle));
  chart.append(svg("g", { transform: "rotate(-90)" }, label(-(PLOT.top + PLOT.bottom) / 2, 11, yTitle)));
  return { chart, y };
}

function profileCard(indicator, area) {
  const bySex = Object.keys(SEXES).map((sex, s) => [sex, data.profiles[indicator][area][s]]);
  const top = Math.max(...bySex.flatMap(([, ages]) => ages.map(([, , upper]) => upper)));
  const { chart, y } = chartFrame(`${RATES[indicator]} by age and sex`, ticks(0, top, 5), roundPercent, "Age", "");
  const x = scale(-0.5, data.ages.length - 0.5, PLOT.left, PLOT.right);
  for (const [sex, ages] of bySex) {
    const trace = (part) => ages.flatMap((found, age) => (found[part] === null ? [] : `${x(age)},${y(found[part])}`));
    chart.append(svg("polygon", { class: `band ${sex}`, points: [...trace(1), ...trace(2).reverse()].join(" ") }));
    chart.append(svg("polyline", { class: `curve ${sex}`, points: trace(0).join(" ") }));
  }
  data.ages.forEach((name, age) => {
    if (age % 4 === 0) chart.append(label(x(age), PLOT.bottom + 17, name));
    const box = { x: x(age - 0.5), y: PLOT.top, width: x(1) - x(0), height: PLOT.bottom - PLOT.top };
    const lines = bySex.map(([sex, ages]) => `${SEXES[sex]}: ${withInterval(ages[age], percent)}`);
    chart.append(withTip(svg("rect", { class: "column", ...box }), () => [`Age ${name}`, ...lines]));
  });
  return html("div", { class: "card", "data-indicator": indicator }, html("h3", {}, RATES[indicator]), chart);
}

function sourcePoint({ name, observed, fitted, apart }, x, y, radius, format) {
  const [cx, cy] = [x(fitted[0]), y(observed[0])];
  const bar = { class: "bar", x1: cx, x2: cx, y1: y(observed[1]), y2: Math.max(y(observed[2]), PLOT.top) };
  const dot = apart
    ? svg("path", { class: "point", d: `M${cx - 5} ${cy}l5-5 5 5-5 5z` })
    : svg("circle", { class: "point", cx, cy, r: radius });
  withTip(dot, () => [name, `Data: ${withInterval(observed, format)}`, `Model: ${withInterval(fitted, format)}`]);
  return svg("g", { class: apart ? "apart" : "" }, svg("line", bar), dot);
}

function sourceChart({ title, isCount, points }) {
  const values = points.flatMap(({ observed, fitted }) => [observed[0], fitted[0]]);
  const top = values.reduce((a, b) => Math.max(a, b)) * 1.1;
  const axis = ticks(0, isCount ? top : Math.min(top, 1), 5);
  const tickFormat = isCount ? compact : roundPercent;
  const { chart, y } = chartFrame(`${title}: data against model`, axis, tickFormat, "Model", "Data");
  const x = scale(0, axis.at(-1), PLOT.left, PLOT.right);
  const crowded = points.length > CROWDED;
  chart.classList.toggle("crowded", crowded);
  chart.append(...axis.map((tick) => label(x(tick), PLOT.bottom + 17, tickFormat(tick))));
  for (const point of [...points].sort((a, b) => a.apart - b.apart)) {
    chart.append(sourcePoint(point, x, y, crowded ? 1.8 : 3.2, isCount ? people : percent));
  }
  const ends = { x1: PLOT.left, y1: PLOT.bottom, x2: PLOT.right, y2: PLOT.top };
  chart.append(svg("line", { class: "diagonal", "pointer-events": "none", ...ends }));
  return chart;
}

offerAreas(byId("age-area"), () => true);
drawOn([byId("age-area")], () => {
  const cards = Object.keys(RATES).map((indicator) => profileCard(indicator, byId("age-area").value));
  byId("age-charts").replaceChildren(...cards);
});
document.querySelectorAll(".source .chart").forEach((holder, i) => holder.append(sourceChart(data.sources[i])));
