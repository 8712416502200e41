// District maps: circles for numbers of people, and shades for rates and their uncertainty.

// From ColorBrewer (Cynthia Brewer, Pennsylvania State University). Each is safe for colour-blind readers.
const RAMPS = {
  prevalence: ["#ffffb2", "#fed976", "#feb24c", "#fd8d3c", "#f03b20", "#bd0026"],
  aware_plhiv_prop: ["#edf8e9", "#c7e9c0", "#a1d99b", "#74c476", "#31a354", "#006d2c"],
  art_coverage: ["#ffffcc", "#c7e9b4", "#7fcdbb", "#41b6c4", "#2c7fb8", "#253494"],
  incidence: ["#feebe2", "#fcc5c0", "#fa9fb5", "#f768a1", "#c51b8a", "#7a0177"],
  uncertainty: ["#f7f7f7", "#d9d9d9", "#bdbdbd", "#969696", "#636363", "#252525"],
  flows: ["#eff3ff", "#c6dbef", "#9ecae1", "#6baed6", "#4292c6", "#2171b5"],
};
const COUNT_KINDS = {
  plhiv: "plhiv",
  art_current_residents: "treated",
  untreated_plhiv_num: "untreated",
  infections: "infected",
};
const [NO_VALUE, LAND] = ["#ffffff", "#f1f3f5"];
const tallestMap = () => (isNarrow() ? 370 : 430);
const SHAPES = new Map(data.districts.map((area, i) => [area, data.map.districts[i]]));

const classOf = (value, breaks) => breaks.filter((limit) => value >= limit).length;
const spread = (ramp, count) => range(count).map((i) => ramp[Math.round((i * (ramp.length - 1)) / (count - 1)) || 0]);

function isDark(colour) {
  const [red, green, blue] = [1, 3, 5].map((start) => parseInt(colour.slice(start, start + 2), 16));
  return 0.3 * red + 0.59 * green + 0.11 * blue < 135;
}

/** The districts in scope, the others that can be seen, and the frame that fits them into a chart. */
function mapView(width) {
  const inside = districtsInScope();
  const boxes = inside.map((area) => SHAPES.get(area).box);
  const [left, top] = [0, 1].map((side) => Math.min(...boxes.map((own) => own[side])));
  const [right, bottom] = [2, 3].map((side) => Math.max(...boxes.map((own) => own[side])));
  const pad = 0.03 * Math.max(right - left, bottom - top, 1);
  const [across, down] = [right - left + 2 * pad, bottom - top + 2 * pad];
  const unit = Math.max(across / width, down / tallestMap());
  const frame = [(left + right - unit * width) / 2, top - pad, unit * width, down];
  const isSeen = ([x0, y0, x1, y1]) =>
    x1 > frame[0] && x0 < frame[0] + frame[2] && y1 > frame[1] && y0 < frame[1] + down;
  const around = data.districts.filter((area) => !isWithin(area, scope()) && isSeen(SHAPES.get(area).box));
  return { inside, around, frame, unit, width, height: Math.ceil(down / unit) };
}

/** A chart with a map, in which the districts in scope have `colours` and `describe(area)` as their tip. */
function districtMap(view, colours, describe, withDots = true) {
  const mark = (tag, attributes, i) => {
    const area = view.inside[i];
    const look = { class: `district ${isDark(colours[i]) ? "dark" : ""}`, fill: colours[i], "data-area": area };
    return withTip(svg(tag, { ...attributes, ...look }), () => [placeName(area), ...describe(area)]);
  };
  const radius = view.unit * (view.inside.length > 200 ? 2.2 : 4.5);
  const dots = view.inside.flatMap((area, i) => {
    const {
      speck,
      centre: [cx, cy],
    } = SHAPES.get(area);
    return withDots && speck !== null && speck < 2 * radius ? [mark("circle", { cx, cy, r: radius }, i)] : [];
  });
  const kind = view.inside.length > 200 ? "map crowded" : "map";
  const map = svg("svg", { class: kind, viewBox: view.frame.join(" "), width: view.width, height: view.height });
  map.append(svg("path", { class: "outside", d: view.around.map((area) => SHAPES.get(area).path).join("") }));
  map.append(...view.inside.map((area, i) => mark("path", { d: SHAPES.get(area).path }, i)), ...dots);
  map.append(...view.inside.filter(isChosen).map((area) => svg("path", { class: "chosen", d: SHAPES.get(area).path })));
  return fill(newChart(), {}, [map]);
}

/** Round limits between two to six classes. The end classes are open, so that a few outliers do not flatten the map. */
function classBreaks(values) {
  const sorted = values.filter((value) => value !== null).sort((a, b) => a - b);
  const trim = Math.floor(0.02 * sorted.length);
  const [low, high] = [sorted[trim] ?? 0, sorted.at(-1 - trim) ?? 0];
  const limits = [6, 5, 4].map((count) => ticks(low, high, count)).find((found) => found.length <= 7);
  return limits.length < 3 ? limits : limits.slice(1, -1);
}

/** `palette` gives the classes' colours from their limits, and `unit` stands under the scale. */
function shadedMap(view, values, palette, unit, describe, partAtZero = false) {
  const breaks = classBreaks(values);
  // An open end class must not hide that some values lie on the other side of 0.
  if (partAtZero && breaks[0] > 0 && values.some((value) => value < 0)) breaks.unshift(0);
  if (partAtZero && breaks.at(-1) < 0 && values.some((value) => value >= 0)) breaks.push(0);
  const colours = palette(breaks);
  const chart = districtMap(
    view,
    values.map((value) => (value === null ? NO_VALUE : colours[classOf(value, breaks)])),
    describe,
  );
  const step = Math.min(view.width, 300) / colours.length;
  const [left, top] = [(view.width - step * colours.length) / 2, view.height + 6];
  chart.append(...colours.map((colour, i) => fill(box(left + i * step, top, step, 10, "step"), { fill: colour }, [])));
  chart.append(...breaks.map((limit, i) => label(left + (i + 1) * step, top + 24, points(limit), "middle", "limit")));
  chart.append(label(view.width / 2, top + 40, unit, "middle", "small"));
  return finished(chart, view.width, top + 45);
}
const fromRamp = (ramp) => (breaks) => spread(ramp, breaks.length + 1);
const mapSubtitle = (indicator) => joined(nameOf(scope()), whoOf(indicator), choice.time.label);

function rateCard(indicator, view) {
  if (!has(indicator)) return emptyCard(indicator, data.indicators[indicator]);
  const estimates = view.inside.map((area) => estimate(indicator, area));
  const describe = (area) => [described(indicator, estimate(indicator, area))];
  const widths = estimates.map(([mean, lower, upper]) => (mean === null ? null : upper - lower));
  const chart =
    byId("rate-view").value === "width"
      ? shadedMap(view, widths, fromRamp(RAMPS.uncertainty), _("Width of the interval, in % points"), describe)
      : shadedMap(
          view,
          estimates.map(([mean]) => mean),
          fromRamp(RAMPS[indicator]),
          _("Per cent"),
          describe,
        );
  const rows = () => estimateRows(indicator, view.inside);
  return chartCard({
    name: indicator,
    title: data.indicators[indicator],
    subtitle: mapSubtitle(indicator),
    chart,
    rows,
  });
}

/** Circles for up to three round numbers, the largest of which is at most `most`. */
function circleKey(view, most, radius, kind) {
  const power = 10 ** Math.floor(Math.log10(most));
  const top = power * [5, 2, 1].find((multiple) => multiple * power <= most * (1 + 1e-9));
  const [middle, pitch] = [view.height + 6 + radius(top), Math.min(view.width / 3, 84)];
  const marks = [top / 10, top / 2, top].flatMap((count, i) => {
    const x = view.width / 2 + (i - 1) * pitch;
    return [dot(x, middle, radius(count), `bubble ${kind}`), label(x, middle + radius(top) + 14, threeFigures(count))];
  });
  return { marks, bottom: view.height + 66 };
}

function countCard(indicator, view) {
  if (!has(indicator)) return emptyCard(indicator, data.indicators[indicator]);
  const describe = (area) => [described(indicator, estimate(indicator, area))];
  const counts = view.inside
    .map((area) => [area, Math.max(estimate(indicator, area)[0], 0)])
    .sort((a, b) => b[1] - a[1]);
  const [most, total] = [counts[0][1] || 1, counts.reduce((sum, [, count]) => sum + count, 0) || 1];
  // Together the circles cover at most a tenth of the frame.
  const largest = Math.min(20, Math.sqrt((0.1 * view.width * view.height * most) / (Math.PI * total)));
  const radius = (count) => largest * Math.sqrt(count / most);
  const chart = districtMap(
    view,
    counts.map(() => LAND),
    describe,
    false,
  );
  for (const [area, count] of counts) {
    const circle = dot(
      ...SHAPES.get(area).centre,
      tenths(view.unit * radius(count)),
      `bubble ${COUNT_KINDS[indicator]}`,
    );
    chart.firstChild.append(withTip(circle, () => [placeName(area), ...describe(area)]));
  }
  const key = circleKey(view, most, radius, COUNT_KINDS[indicator]);
  return chartCard({
    name: indicator,
    title: data.indicators[indicator],
    subtitle: mapSubtitle(indicator),
    chart: finished(fill(chart, {}, key.marks), view.width, key.bottom),
    rows: () => estimateRows(indicator, view.inside),
  });
}

const mapsOf = (indicators, card) => (width) => {
  const view = mapView(width);
  return indicators.filter(isModelled).map((indicator) => card(indicator, view));
};
// Many districts need room, unless the country is tall and narrow.
byId("maps").classList.toggle("roomy", data.districts.length > 100 && data.map.width > 0.7 * data.map.height);
part("count-maps", mapsOf(Object.keys(COUNT_KINDS), countCard));
part("rate-maps", mapsOf(data.rates, rateCard), ["rate-view"]);
