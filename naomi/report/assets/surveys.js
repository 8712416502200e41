// The data beside the fit, before any calibration: each survey by age and by area, and every source point by point.

const CROWDED = 150;
const PAIR_COLUMNS = ["data", "data_lower", "data_upper", "model", "model_lower", "model_upper"];
const SURVEY_COLUMNS = [...AREA_COLUMNS, "survey_id", "indicator", "sex", "age_group", ...PAIR_COLUMNS, "pooled"];
const POOLED = _(
  "Where the survey file has no row for a point, its fitted rows are pooled by sample size, which may differ from the published estimate. The model's interval is then too wide.",
);

const asPair = (numbers) => ({
  numbers,
  observed: numbers.slice(0, 3),
  fitted: numbers.slice(3, 6),
  isMarked: numbers[6] === 1,
});
const hasData = ({ observed }) => observed[0] !== null;
const pairTip = ({ observed, fitted }, format) => [
  labelled(_("Data"), withInterval(observed, format)),
  labelled(_("Model"), withInterval(fitted, format)),
];
const surveyKey = (survey) => [
  ["survey", survey.id],
  ["model", _("Model")],
];
const surveyRow = (survey, area, sex, age, { numbers }) => [
  ...areaCells(area),
  survey.id,
  survey.indicator,
  sex,
  age,
  ...numbers,
];

function surveyAgeCard(survey, s, width) {
  const title = say(_("{indicator} by age"), { indicator: data.indicators[survey.indicator] });
  const pairsOf = (sex) =>
    AGES.map((age) => ({ age, ...asPair(read(survey.ages, focus(), sex, age)) })).filter(hasData);
  const [pairs, both] = [pairsOf(s), [...pairsOf(0), ...pairsOf(1)]];
  const subtitle = joined(nameOf(focus()), data.sexes[SEXES[s]], data.times[0].label);
  if (!pairs.length)
    return emptyCard("by-age", title, joined(subtitle, _("The survey has no five-year age groups here.")));
  const ages = AGES.filter((age) => both.some((pair) => pair.age <= age) && both.some((pair) => pair.age >= age));
  const frame = plotFrame(
    width,
    215,
    highest(both.flatMap(({ observed, fitted }) => [...observed, ...fitted])),
    exactPercent,
  );
  const x = ageAxis(frame, ages, (age) =>
    pairs.filter((pair) => pair.age === age).flatMap((pair) => pairTip(pair, percent)),
  );
  frame.chart.append(
    ...curveWithBand(
      pairs.map(({ age, fitted }) => [x(age), fitted]),
      frame.y,
      "model",
    ),
  );
  for (const {
    age,
    observed: [mean, lower, upper],
  } of pairs) {
    if (lower !== null) frame.chart.append(line(x(age), frame.y(lower), x(age), frame.y(upper), "whisker survey"));
    frame.chart.append(dot(x(age), frame.y(mean), 3.3, "solid survey inert"));
  }
  return chartCard({
    name: "by-age",
    title,
    subtitle,
    chart: finished(frame.chart, width, 215, surveyKey(survey)),
    rows: () => [
      SURVEY_COLUMNS,
      ...pairs.map((pair) => surveyRow(survey, focus(), SEXES[s], data.ages[pair.age].code, pair)),
    ],
    note: pairs.some(({ isMarked }) => isMarked) ? POOLED : "",
  });
}

/** The smallest areas that the survey describes: districts, unless it has only larger areas. */
function surveyedAreas(survey) {
  const all = range(data.areas.length).map((area) => ({ area, ...asPair(read(survey.adults, area)) }));
  const pairs = all.filter((pair) => hasData(pair) && isWithin(pair.area, scope()));
  const larger = new Set(pairs.flatMap(({ area }) => lineage(area).slice(1)));
  return pairs.filter(({ area }) => !larger.has(area)).sort((a, b) => b.fitted[0] - a.fitted[0]);
}

function surveyAreaCard(survey, width) {
  const title = say(_("{indicator} by area"), { indicator: data.indicators[survey.indicator] });
  const [pairs, adults] = [surveyedAreas(survey), data.groups[data.usualGroups.prevalence]];
  const subtitle = joined(nameOf(scope()), adults.label, data.times[0].label);
  if (!pairs.length)
    return emptyCard("by-area", title, joined(subtitle, _("The survey has no rows for these people here.")));
  const rows = pairs.map((pair) => {
    const marks = [
      ["survey", pair.observed],
      ["model", pair.fitted],
    ];
    return { area: pair.area, value: pair.fitted[0], marks, tip: () => pairTip(pair, percent) };
  });
  return chartCard({
    name: "by-area",
    title,
    subtitle,
    chart: rankChart(width, rows, surveyKey(survey), null),
    rows: () => [SURVEY_COLUMNS, ...pairs.map((pair) => surveyRow(survey, pair.area, adults.sex, adults.age, pair))],
    note: pairs.some(({ isMarked }) => isMarked) ? POOLED : "",
  });
}

function sourcePoint(point, x, y, isCrowded, format) {
  const [cx, cy] = [x(point.fitted[0]), y(point.observed[0])];
  const kind = point.isMarked ? "apart" : "model";
  const mark = point.isMarked
    ? svg("path", { class: "point apart", d: `M${cx - 5} ${cy}l5-5 5 5-5 5z` })
    : dot(cx, cy, isCrowded ? 1.8 : 3.2, "point model");
  const who = () =>
    joined(data.sexes[point.group[0]], point.group[1].replace(/Y0*(\d+)_0*(\d+)/, "$1-$2").replace("-999", "+"));
  withTip(mark, () => [joined(placeName(point.area), who()), ...pairTip(point, format)]);
  return isCrowded && !point.isMarked
    ? [mark]
    : [line(cx, y(point.observed[1]), cx, Math.max(y(point.observed[2]), 14), `whisker faint ${kind}`), mark];
}

function sourceCard(source, card, width) {
  const pointsOf = range(source.points.shape[0]).map((i) => {
    const [area, group, ...numbers] = read(source.points, i);
    return { area, group: source.groups[group], ...asPair(numbers) };
  });
  const top = 1.1 * highest(pointsOf.flatMap(({ observed, fitted }) => [observed[0], fitted[0]]));
  const tickFormat = source.isCount ? compact : exactPercent;
  const { chart, axis, y, left, right, bottom } = plotFrame(
    width,
    205,
    source.isCount ? top : Math.min(top, 1),
    tickFormat,
    16,
  );
  const x = scale(0, axis.at(-1), left, right - 6);
  const every = textWidth(tickFormat(axis.at(-2)), 11) + 10 > x(axis[1]) - x(0) ? 2 : 1;
  chart.append(
    ...axis
      .filter((_tick, i) => i % every === 0)
      .map((tick) => label(x(tick), bottom + 16, tickFormat(tick), "middle", "small")),
  );
  chart.append(
    label((left + right) / 2, bottom + 32, _("Model")),
    svg("g", { transform: "rotate(-90)" }, label(-bottom / 2, 11, _("Data"))),
  );
  for (const point of [...pointsOf].sort((a, b) => a.isMarked - b.isMarked)) {
    chart.append(...sourcePoint(point, x, y, pointsOf.length > CROWDED, source.isCount ? people : percent));
  }
  chart.append(line(left, bottom, x(axis.at(-1)), y(axis.at(-1)), "diagonal"));
  const row = ({ area, group, numbers }) => [...areaCells(area), source.name, ...group, ...numbers];
  const drawn = chartCard({
    name: source.name,
    title: card.querySelector("h3").textContent,
    subtitle: card.querySelector("p").textContent,
    chart: finished(chart, width, bottom + 38),
    rows: () => [[...AREA_COLUMNS, "source", "sex", "age_group", ...PAIR_COLUMNS, "apart"], ...pointsOf.map(row)],
  });
  drawn.lastChild.before(...[...card.querySelectorAll(".finding")].map((finding) => finding.cloneNode(true)));
  return drawn;
}

data.surveys.forEach((survey, i) => {
  byId("survey-charts").append(html("div", { class: "cards survey", id: `survey-${i}` }));
  part(`survey-${i}`, (width) => [
    surveyAgeCard(survey, 0, width),
    surveyAgeCard(survey, 1, width),
    surveyAreaCard(survey, width),
  ]);
});

// These charts follow none of the reader's choices, so they are drawn again only for a new width.
const sourceCards = { asWritten: [...byId("source-charts").children], width: 0, drawn: [] };
part("source-charts", (width) => {
  if (width !== sourceCards.width) {
    Object.assign(sourceCards, {
      width,
      drawn: data.sources.map((source, i) => sourceCard(source, sourceCards.asWritten[i], width)),
    });
  }
  return sourceCards.drawn;
});
