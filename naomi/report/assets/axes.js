// What the charts share: scales, axes, labels and keys. A chart's units are pixels.

const ruler = html("canvas").getContext("2d");
const FONT = getComputedStyle(document.body).fontFamily;

function textWidth(text, size = 12) {
  ruler.font = `${size}px ${FONT}`;
  return ruler.measureText(text).width;
}

function shortened(text, width, size = 12) {
  const signs = [...text].slice(0, 80);
  if (textWidth(text, size) <= width) return text;
  while (signs.length > 1 && textWidth(`${signs.join("")}…`, size) > width) signs.pop();
  return `${signs.join("")}…`;
}

// The chosen area's name is bold, and so wider.
const nameSize = (area) => (isChosen(area) ? 14 : 12);
const nameWidth = (area) => textWidth(nameOf(area), nameSize(area));

/** An area's name, to the left of its row. */
function nameLabel(area, left, y) {
  return label(left - 6, y, shortened(nameOf(area), left - 6, nameSize(area)), "end", isChosen(area) ? "strong" : "");
}

function wrapped(text, width, size) {
  const lines = [];
  for (const word of text.split(" ")) {
    if (lines.length && textWidth(`${lines.at(-1)} ${word}`, size) <= width) lines.push(`${lines.pop()} ${word}`);
    else lines.push(word);
  }
  return lines;
}

/** Round numbers that span low to high, in about `count` steps or fewer. */
function ticks(low, high, count) {
  const rough = (high - low || Math.abs(high) || 1) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 2.5, 5, 10].find((multiple) => multiple * power >= rough * (1 - 1e-9));
  const first = Math.floor(low / step);
  const last = Math.max(Math.ceil(high / step - 1e-9), first + 1);
  return range(last - first + 1).map((i) => Number(((first + i) * step).toPrecision(12)));
}

const tenths = (value) => Math.round(10 * value) / 10;
const scale = (low, high, from, to) => (value) => tenths(from + ((value - low) / (high - low)) * (to - from));
const label = (x, y, text, anchor = "middle", kind = "") =>
  svg("text", { x, y, "text-anchor": anchor, class: kind }, text);
const line = (x1, y1, x2, y2, kind) => svg("line", { x1, y1, x2, y2, class: kind });
const box = (x, y, width, height, kind) => svg("rect", { x, y, width: Math.max(width, 0), height, class: kind });
const dot = (cx, cy, r, kind) => svg("circle", { cx, cy, r, class: kind });
const newChart = () => svg("svg", { class: "chart", role: "img" });

/** Give the chart its size, with a key under `bottom`. Each item of the key is a class and its meaning. */
function finished(chart, width, bottom, key = []) {
  let [x, y] = [0, bottom + 16];
  for (const [kind, meaning] of key) {
    const text = shortened(meaning, width - 18);
    const length = 18 + textWidth(text);
    if (x && x + length > width) [x, y] = [0, y + 17];
    chart.append(box(x, y - 10, 12, 11, `swatch ${kind}`), label(x + 17, y, text, "start"));
    x += length + 14;
  }
  return fill(chart, { viewBox: `0 0 ${width} ${Math.ceil(key.length ? y + 6 : bottom)}` }, []);
}

/** An empty chart with a vertical axis from 0, and the edges of its plot. */
function plotFrame(width, height, highestValue, format, inset = 0) {
  const axis = ticks(0, highestValue, 5);
  const left = inset + 8 + highest(axis.map((tick) => textWidth(format(tick))));
  const frame = { chart: newChart(), axis, left, right: width - 14, top: 14, bottom: height - 22 };
  const y = scale(0, axis.at(-1), frame.bottom, frame.top);
  for (const tick of axis) {
    frame.chart.append(
      line(left, y(tick), frame.right, y(tick), "grid"),
      label(left - 6, y(tick) + 4, format(tick), "end"),
    );
  }
  return { ...frame, y };
}

/** A line through the means and a band between the limits. Each of `series` is an x and an estimate. */
function curveWithBand(series, y, kind) {
  const known = series.filter(([, [mean]]) => mean !== null);
  const trace = (which) => known.map(([x, values]) => `${x},${y(values[which])}`);
  return [
    svg("polygon", { class: `band ${kind}`, points: [...trace(1), ...trace(2).reverse()].join(" ") }),
    svg("polyline", { class: `curve ${kind}`, points: trace(0).join(" ") }),
  ];
}

/** Label some five-year age groups along the bottom, and give each a column with a tip. Returns their scale. */
function ageAxis({ chart, left, right, top, bottom }, ages, describe) {
  const x = scale(ages[0] - 0.5, ages.at(-1) + 0.5, left, right);
  const every = Math.ceil((ages.length * (textWidth("00-00") + 8)) / (right - left));
  ages.forEach((age, i) => {
    if (i % every === 0) chart.append(label(x(age), bottom + 16, data.ages[age].label));
    const column = box(x(age - 0.5), top, x(1) - x(0), bottom - top, "column");
    chart.append(withTip(column, () => [ageTitle(age), ...describe(age)]));
  });
  return x;
}
const ageTitle = (age) => say(_("Ages {ages}"), { ages: data.ages[age].label });
