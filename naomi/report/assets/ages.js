// One area by sex and five-year age group: pyramids of people, and profiles of rates.

const AGES = range(data.ages.length);
const ROUGH_AWARENESS = _(
  "Awareness of status comes from the totals in a PJNZ file, so the number unaware in one five-year age group can be out by a factor of two.",
);
const PYRAMID = { row: 13.5, top: 20, gap: 22 };

/** The mean and, where the page has them, its limits. */
function atAge(indicator, sex, age) {
  const [mean, lower = null, upper = null] = read(choice.time.ages[indicator], focus(), sex, age);
  return [mean, lower, upper];
}

function ageRows(indicators) {
  const row = (indicator, s, age) => [
    ...areaCells(focus()),
    choice.time.code,
    indicator,
    SEXES[s],
    data.ages[age].code,
    ...atAge(indicator, s, age),
  ];
  return [
    ESTIMATE_COLUMNS,
    ...indicators.flatMap((indicator) => [0, 1].flatMap((s) => AGES.map((age) => row(indicator, s, age)))),
  ];
}

/** The parts of a pyramid's bars, from the middle out: each a class, its meaning and where it ends. */
function pyramidParts(indicator) {
  const mean = (name) => (s, age) => atAge(name, s, age)[0];
  if (indicator !== "plhiv" || !has("art_coverage")) return [[COUNT_KINDS[indicator] ?? "level", "", mean(indicator)]];
  const treated = ["treated", data.indicators.art_current_residents, mean("art_current_residents")];
  if (!has("unaware_plhiv_num")) return [treated, ["untreated", data.indicators.untreated_plhiv_num, mean("plhiv")]];
  const aware = (s, age) => mean("plhiv")(s, age) - mean("unaware_plhiv_num")(s, age);
  return [
    treated,
    ["waiting", _("Know their status, not on ART"), aware],
    ["unaware", data.indicators.unaware_plhiv_num, mean("plhiv")],
  ];
}

function pyramidSide(indicator, shown, s, x, most, bottom) {
  const axis = ticks(0, most, 3).filter((tick) => tick <= most);
  const marks = axis.flatMap((tick) => [
    line(x(tick), PYRAMID.top, x(tick), bottom, "grid"),
    label(x(tick), bottom + 14, compact(tick), "middle", "small"),
  ]);
  marks.push(label((x(0) + x(most)) / 2, 12, data.sexes[SEXES[s]], "middle", "strong"));
  const bar = (end, y, height, kind) => box(Math.min(x(0), x(end)), y, Math.abs(x(end) - x(0)), height, kind);
  const stack = pyramidParts(indicator).reverse();
  for (const age of AGES) {
    const [y, [, lower, upper]] = [bottom - (age + 1) * PYRAMID.row, atAge(indicator, s, age)];
    marks.push(...stack.map(([kind, , end]) => bar(Math.max(end(s, age), 0), y + 1, PYRAMID.row - 2, `solid ${kind}`)));
    if (lower !== null) marks.push(line(x(lower), y + PYRAMID.row / 2, x(upper), y + PYRAMID.row / 2, "axis"));
    const tip = () => [
      joined(data.sexes[SEXES[s]], ageTitle(age)),
      ...shown.map((name) => described(name, atAge(name, s, age))),
    ];
    marks.push(withTip(bar(most, y, PYRAMID.row, "column"), tip));
  }
  return marks;
}

function pyramidCard(indicator, width) {
  const shown =
    indicator === "plhiv"
      ? ["plhiv", "art_current_residents", "unaware_plhiv_num"].filter((name) => has(name))
      : [indicator];
  const most = highest([0, 1].flatMap((s) => AGES.flatMap((age) => atAge(indicator, s, age)))) || 1;
  const [middle, bottom] = [width / 2, PYRAMID.top + AGES.length * PYRAMID.row];
  const chart = newChart();
  [-1, 1].forEach((direction, s) => {
    const x = scale(0, most, middle + direction * PYRAMID.gap, middle + direction * (middle - 18));
    chart.append(...pyramidSide(indicator, shown, s, x, most, bottom));
  });
  chart.append(
    ...AGES.map((age) => label(middle, bottom - age * PYRAMID.row - 3, data.ages[age].label, "middle", "small")),
  );
  return chartCard({
    name: indicator,
    title: data.indicators[indicator],
    subtitle: joined(nameOf(focus()), choice.time.label),
    chart: finished(
      chart,
      width,
      bottom + 18,
      pyramidParts(indicator).filter(([, meaning]) => meaning),
    ),
    rows: () => ageRows(shown),
    note: data.isAwarenessRough && shown.includes("unaware_plhiv_num") ? ROUGH_AWARENESS : "",
  });
}

function profileCard(indicator, width) {
  if (!has(indicator)) return emptyCard(indicator, data.indicators[indicator]);
  const bySex = [0, 1].map((s) => AGES.map((age) => atAge(indicator, s, age)));
  const frame = plotFrame(width, 210, highest(bySex.flat(2)), exactPercent);
  const x = ageAxis(frame, AGES, (age) =>
    SEXES.map((sex, s) => labelled(data.sexes[sex], withInterval(bySex[s][age], percent))),
  );
  SEXES.forEach((sex, s) =>
    frame.chart.append(
      ...curveWithBand(
        bySex[s].map((values, age) => [x(age), values]),
        frame.y,
        sex,
      ),
    ),
  );
  return chartCard({
    name: indicator,
    title: data.indicators[indicator],
    subtitle: joined(nameOf(focus()), choice.time.label),
    chart: finished(frame.chart, width, 210, Object.entries(data.sexes)),
    rows: () => ageRows([indicator]),
  });
}

part("age-charts", (width) => [
  ...["plhiv", "infections", "population"].map((indicator) => pyramidCard(indicator, width)),
  ...RANKED.map((indicator) => profileCard(indicator, width)),
]);
