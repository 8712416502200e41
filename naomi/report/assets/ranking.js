// Areas in order, each with its interval.

const RANKS = { mostNamed: 44, namedAtEachEnd: 12, row: 15.5, middle: 190 };
const RANKED = ["prevalence", "art_coverage", "incidence"];

/** Each row's middle, and whether it has room for a name. With many rows, those between the two ends are thin. */
function rowLayout(rows, top) {
  const { mostNamed, namedAtEachEnd: ends, row, middle } = RANKS;
  const thin = Math.min(middle / (rows.length - 2 * ends), row / 3);
  let bottom = top;
  const places = rows.map(({ area }, i) => {
    const isNamed = rows.length <= mostNamed || i < ends || i >= rows.length - ends || isChosen(area);
    bottom += isNamed ? row : thin;
    return { y: tenths(bottom - (isNamed ? row : thin) / 2), isNamed };
  });
  return { places, bottom };
}

/** A chart of rows, each with an `area`, a `value`, a `tip`, and `marks` that are a class and an estimate. */
function rankChart(width, rows, key, reference) {
  const known = rows
    .flatMap(({ marks }) => marks.flatMap(([, values]) => values))
    .concat(reference ?? [])
    .filter((v) => v !== null);
  const left = 8 + Math.min(0.33 * width, highest(rows.map(({ area }) => nameWidth(area))) + 2);
  const right = width - textWidth(percent(1)) - 10;
  const axis = ticks(
    known.reduce((a, b) => Math.min(a, b)),
    highest(known),
    Math.max(2, Math.floor((right - left) / 52)),
  );
  const x = scale(axis[0], axis.at(-1), left, right);
  const { places, bottom } = rowLayout(rows, 20);
  const chart = newChart();
  for (const tick of axis)
    chart.append(line(x(tick), 18, x(tick), bottom, "grid"), label(x(tick), 12, exactPercent(tick), "middle", "small"));
  if (reference) {
    chart.append(box(x(reference[1]), 18, x(reference[2]) - x(reference[1]), bottom - 18, "band reference"));
    chart.append(line(x(reference[0]), 18, x(reference[0]), bottom, "curve reference"));
  }
  chart.append(...thinRows(rows, places, x, left));
  rows.forEach((row, i) => places[i].isNamed && chart.append(namedRow(row, places[i].y, x, left, width)));
  return finished(chart, width, bottom + 2, key);
}

function namedRow({ area, value, tip, marks }, y, x, left, width) {
  const kind = isChosen(area) ? "strong" : "";
  const row = svg("g", { class: "row" }, nameLabel(area, left, y + 4));
  marks.forEach(([look, [mean, lower, upper]], k) => {
    const level = y + 5 * (k - (marks.length - 1) / 2);
    if (lower !== null) row.append(line(x(lower), level, x(upper), level, `whisker ${look}`));
    row.append(dot(x(mean), level, marks.length > 1 ? 2.6 : 3.3, `solid ${look}`));
  });
  const strip = withTip(box(0, y - RANKS.row / 2, width, RANKS.row, "column"), () => [placeName(area), ...tip()]);
  return fill(row, {}, [label(width, y + 4, percent(value), "end", kind), strip]);
}

/** One path of intervals and one of points for each class, since there may be thousands of rows. */
function thinRows(rows, places, x, left) {
  const [paths, levels] = [new Map(), []];
  rows.forEach(({ marks }, i) => {
    if (places[i].isNamed) return;
    levels.push(places[i].y);
    for (const [look, [mean, lower, upper]] of marks) {
      const [bars, dots] = paths.get(look) ?? ["", ""];
      const bar = lower === null ? "" : `M${x(lower)} ${places[i].y}H${x(upper)}`;
      paths.set(look, [bars + bar, `${dots}M${x(mean)} ${places[i].y}h.01`]);
    }
  });
  if (!levels.length) return [];
  const drawn = (which, kind) =>
    [...paths].map(([look, both]) => svg("path", { d: both[which], class: `${kind} ${look}` }));
  const count = label(
    left - 6,
    levels[levels.length >> 2],
    say(_("{number} more"), { number: whole(levels.length) }),
    "end",
    "aside",
  );
  return [...drawn(0, "hairs"), ...drawn(1, "specks"), count];
}

function rankingCard(indicator, width) {
  if (!has(indicator)) return emptyCard(indicator, data.indicators[indicator]);
  const country = ROOTS.length === 1 ? ROOTS[0] : null;
  const reference = country === null ? null : estimate(indicator, country);
  const [above, below] = indicator === "art_coverage" ? ["better", "worse"] : ["worse", "better"];
  const side = ([, lower, upper]) =>
    !reference ? "level" : lower > reference[0] ? above : upper < reference[0] ? below : "level";
  const rows = districtsInScope().map((area) => {
    const values = estimate(indicator, area);
    return { area, value: values[0], marks: [[side(values), values]], tip: () => [described(indicator, values)] };
  });
  rows.sort((a, b) => b.value - a.value);
  const key = reference && [
    ["reference", labelled(nameOf(country), withInterval(reference, percent))],
    ...[
      [above, _("Clearly above")],
      [below, _("Clearly below")],
      ["level", _("Not clearly different")],
    ],
  ];
  return chartCard({
    name: indicator,
    title: data.indicators[indicator],
    subtitle: mapSubtitle(indicator),
    chart: rankChart(width, rows, key ?? [], reference),
    rows: () => estimateRows(indicator, [...(reference ? [country] : []), ...rows.map(({ area }) => area)]),
  });
}

part("rankings", (width) => RANKED.map((indicator) => rankingCard(indicator, width)));
