// Districts against a threshold that the reader chooses: how far they are from it, how surely, and how many people.

const BAD = ["#fee0b6", "#fdc98a", "#f6a94e", "#e08214", "#b35806", "#7f3b08"];
const GOOD = ["#d1e5f0", "#a9d0e6", "#74add1", "#4393c3", "#2166ac", "#053061"];
const BAD_TO_GOOD = ["#b35806", "#fdb863", "#e6e6e6", "#92c5de", "#2166ac"];
const CHANCE_BREAKS = [0.1, 0.3, 0.7, 0.9];
const CHANCE_WORDS = [_("Very unlikely"), _("Unlikely"), _("Unclear"), _("Likely"), _("Very likely")];
const [LARGEST_GAPS, ONE_COLOUR] = [15, 0.9];
const TARGET_NAMES = { art_coverage: { 0.81: _("90-90 target"), 0.9025: _("95-95 target") }, incidence: {} };

const TARGETS = {
  art_coverage: {
    isGood: true,
    question: _("Is ART coverage above {threshold}?"),
    peopleTitle: _("More people on ART needed to reach {threshold}"),
    noPeople: _("No district's estimate is below {threshold}."),
    peopleAt: (threshold, mean) => threshold * mean("plhiv") - mean("art_current_residents"),
  },
  incidence: {
    isGood: false,
    question: _("Is incidence above {threshold} a year?"),
    peopleTitle: _("Infections per year to prevent to come down to {threshold}"),
    noPeople: _("No district's estimate is above {threshold}."),
    peopleAt: (threshold, mean) => mean("infections") - threshold * (mean("population") - mean("plhiv")),
  },
};

const thresholdControl = (indicator) => byId(`threshold-${indicator}`);
const thresholdOf = (indicator) => data.thresholds[indicator][thresholdControl(indicator).selectedIndex];
const withThreshold = (template, indicator) => say(template, { threshold: exactPercent(thresholdOf(indicator)) });

function chanceAbove(indicator, area, k = thresholdControl(indicator).selectedIndex) {
  return has(indicator) ? read(choice.time.chances[indicator], area, groupOf(indicator))[k] : null;
}

/** The case file's first threshold; or today's target for coverage; or the one that divides the districts most evenly. */
function firstThreshold(indicator) {
  const offered = data.thresholds[indicator];
  const named = [...(data.caseThresholds[indicator] ?? []), ...(indicator === "art_coverage" ? [0.9025] : [])];
  const wanted = named.find((threshold) => offered.includes(threshold));
  if (wanted) return offered.indexOf(wanted);
  const imbalance = offered.map((_threshold, k) =>
    Math.abs(data.districts.reduce((sum, area) => sum + chanceAbove(indicator, area, k) - 0.5, 0)),
  );
  return imbalance.indexOf(Math.min(...imbalance));
}

function offerThresholds(indicator) {
  const options = data.thresholds[indicator].map((threshold) => {
    const origin = data.caseThresholds[indicator]?.includes(threshold) ? _("case file") : "";
    return html(
      "option",
      { value: threshold },
      joined(exactPercent(threshold), TARGET_NAMES[indicator][threshold], origin),
    );
  });
  fill(thresholdControl(indicator), {}, options).selectedIndex = firstThreshold(indicator);
}

const targetTip = (indicator) => (area) => [
  described(indicator, estimate(indicator, area)),
  labelled(withThreshold(_("Chance of being above {threshold}"), indicator), chance(chanceAbove(indicator, area))),
];

function targetRows(indicator, areas) {
  const row = (area) => [
    ...estimateRow(indicator, area),
    thresholdOf(indicator),
    chanceAbove(indicator, area),
    peopleGap(indicator, area),
  ];
  return [[...ESTIMATE_COLUMNS, "threshold", "probability", "people_to_reach_threshold"], ...areas.map(row)];
}

function peopleGap(indicator, area) {
  const mean = (name) => estimate(name, area, choice.time, groupOf(indicator))[0];
  return Math.max(Math.round(TARGETS[indicator].peopleAt(thresholdOf(indicator), mean)), 0);
}

/** Unlike a chance, the distance tells districts apart even when all are on one side of the threshold. */
function gapMap(indicator, view) {
  const [under, over] = TARGETS[indicator].isGood ? [BAD, GOOD] : [GOOD, BAD];
  const gaps = view.inside.map((area) => estimate(indicator, area)[0] - thresholdOf(indicator));
  const shades = (ramp, count) => (count === 1 ? [ramp[1]] : spread(ramp.slice(0, Math.max(count, 5)), count));
  const palette = (breaks) => {
    const below = breaks.filter((limit) => limit <= 0).length + (breaks.at(-1) < 0);
    return [...shades(under, below).reverse(), ...shades(over, breaks.length + 1 - below)];
  };
  return shadedMap(view, gaps, palette, _("% points above (+) or below (−)"), targetTip(indicator), true);
}

const chanceClasses = (indicator, areas, k) =>
  areas.map((area) => classOf(chanceAbove(indicator, area, k), CHANCE_BREAKS));
const tallies = (classes) => range(5).map((k) => classes.filter((found) => found === k).length);

/** A bar for each threshold, which shows at a glance which of them divide the districts. */
function thresholdBars(indicator, view, colours) {
  const chart = fill(newChart(), {}, [label(0, 12, _("Districts by their chance, at each threshold"), "start")]);
  const left = 10 + highest(data.thresholds[indicator].map((threshold) => textWidth(exactPercent(threshold), 13)));
  data.thresholds[indicator].forEach((threshold, k) => {
    const [y, counts] = [24 + 30 * k, tallies(chanceClasses(indicator, view.inside, k))];
    chart.append(
      label(left - 8, y + 15, exactPercent(threshold), "end", threshold === thresholdOf(indicator) ? "strong" : ""),
    );
    let x = left;
    for (const c of range(5).reverse()) {
      const length = ((view.width - left) * counts[c]) / view.inside.length;
      const piece = fill(box(x, y, length, 22, ""), { fill: colours[c] }, []);
      chart.append(withTip(piece, () => [CHANCE_WORDS[c], labelled(_("Districts"), whole(counts[c]))]));
      x += length;
    }
  });
  return [chart, 28 + 30 * data.thresholds[indicator].length];
}

/** The count of districts in each class of chance, under their map unless that would be nearly all one colour. */
function chanceChart(indicator, view) {
  const colours = TARGETS[indicator].isGood ? BAD_TO_GOOD : [...BAD_TO_GOOD].reverse();
  const classes = chanceClasses(indicator, view.inside);
  const [counts, limits] = [tallies(classes), [0, ...CHANCE_BREAKS, 1]];
  const [chart, top] =
    highest(counts) > ONE_COLOUR * classes.length
      ? thresholdBars(indicator, view, colours)
      : [
          districtMap(
            view,
            classes.map((k) => colours[k]),
            targetTip(indicator),
          ),
          view.height + 4,
        ];
  chart.append(label(0, top + 11, withThreshold(_("Chance of being above {threshold}"), indicator), "start", "small"));
  chart.append(label(view.width, top + 11, _("Districts"), "end", "small"));
  for (const k of range(5).reverse()) {
    const y = top + 28 + 17 * (4 - k);
    const meaning = `${CHANCE_WORDS[k]} (${interval([null, limits[k], limits[k + 1]], wholePercent)})`;
    chart.append(fill(box(0, y - 10, 18, 12, "step"), { fill: colours[k] }, []), label(24, y, meaning, "start"));
    chart.append(label(view.width, y, whole(counts[k]), "end", "strong tally"));
  }
  return finished(chart, view.width, top + 101);
}

function gapBars(gaps, width, tip) {
  const shown = gaps.slice(0, LARGEST_GAPS);
  const left = 8 + Math.min(0.36 * width, highest(shown.map(([area]) => nameWidth(area))) + 2);
  const x = scale(0, shown[0][1], 0, width - left - textWidth(people(shown[0][1])) - 8);
  const rows = shown.flatMap(([area, count], i) => [
    nameLabel(area, left, 24 * i + 17),
    withTip(box(left, 24 * i + 5, Math.max(x(count), 1), 16, "solid untreated"), () => [placeName(area), ...tip(area)]),
    label(left + x(count) + 5, 24 * i + 17, people(count), "start", "tally"),
  ]);
  return finished(fill(newChart(), {}, rows), width, 24 * shown.length + 6);
}

function peopleCard(indicator, view, shared) {
  const title = withThreshold(TARGETS[indicator].peopleTitle, indicator);
  const gaps = view.inside.map((area) => [area, peopleGap(indicator, area)]).filter(([, count]) => count > 0);
  if (!gaps.length) return emptyCard("people", title, withThreshold(TARGETS[indicator].noPeople, indicator));
  gaps.sort((a, b) => b[1] - a[1]);
  const totals = {
    total: people(gaps.reduce((sum, [, count]) => sum + count, 0)),
    some: whole(gaps.length),
    all: whole(view.inside.length),
  };
  const note = say(
    _("In all {total}, in {some} of {all} districts. These come from the mean estimates, and are uncertain."),
    totals,
  );
  return chartCard({ ...shared, name: "people", title, chart: gapBars(gaps, view.width, targetTip(indicator)), note });
}

function targetCards(indicator, width) {
  if (!has(indicator)) return [emptyCard("gap", data.indicators[indicator])];
  const view = mapView(width);
  const shared = { subtitle: mapSubtitle(indicator), rows: () => targetRows(indicator, view.inside) };
  const gapTitle = labelled(data.indicators[indicator], withThreshold(_("distance from {threshold}"), indicator));
  return [
    chartCard({ ...shared, name: "gap", title: gapTitle, chart: gapMap(indicator, view) }),
    chartCard({
      ...shared,
      name: "chance",
      title: withThreshold(TARGETS[indicator].question, indicator),
      chart: chanceChart(indicator, view),
    }),
    peopleCard(indicator, view, shared),
  ];
}

for (const indicator in TARGETS) {
  offerThresholds(indicator);
  part(`target-${indicator}`, (width) => targetCards(indicator, width), [`threshold-${indicator}`]);
}
