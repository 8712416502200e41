// The headline figures, which the page comes with, and the cascade from living with HIV to treatment.

const CASCADE = [
  { indicator: "plhiv", kind: "plhiv" },
  { indicator: "aware_plhiv_num", kind: "aware", share: "aware_plhiv_prop", rest: "unaware_plhiv_num", target: 0.95 },
  {
    indicator: "art_current_residents",
    kind: "treated",
    share: "art_coverage",
    rest: "untreated_plhiv_num",
    target: 0.9025,
  },
];
const headlineBlocks = [...document.querySelectorAll(".headline-block")];
const headlineAreas = () => (choice.area === null ? data.largest : [choice.area]);

function drawHeadlines() {
  headlineBlocks.forEach((block, i) => {
    const area = headlineAreas()[i];
    block.hidden = area === undefined;
    if (block.hidden) return;
    block.querySelector(".place").textContent = joined(nameOf(area), choice.time.choice);
    for (const figure of block.querySelectorAll("[data-indicator]")) {
      const { indicator } = figure.dataset;
      const [values, format] = [estimate(indicator, area), formatOf(indicator)];
      const texts = [
        format(values[0]),
        has(indicator) ? interval(values, format) : _("Not estimated"),
        whoOf(indicator),
      ];
      figure.querySelectorAll("p").forEach((paragraph, k) => (paragraph.textContent = texts[k]));
    }
  });
}

function headlineRows() {
  const shown = [...headlineBlocks[0].querySelectorAll("[data-indicator]")].map((figure) => figure.dataset.indicator);
  return [
    ESTIMATE_COLUMNS,
    ...headlineAreas().flatMap((area) => shown.map((indicator) => estimateRow(indicator, area))),
  ];
}

function cascadeStep({ indicator, kind, share, rest, target }, x, top) {
  const count = (name) => labelled(data.indicators[name], people(estimate(name, focus())[0]));
  const proportion = share ? estimate(share, focus()) : [1];
  const bar = box(0, top + 21, x(Math.min(proportion[0], 1)), 30, `solid ${kind}`);
  const marks = [label(0, top + 14, count(indicator), "start", "strong"), box(0, top + 21, x(1), 30, "track"), bar];
  withTip(bar, () => [indicator, share].filter(Boolean).map((name) => described(name, estimate(name, focus()))));
  if (!share) return marks;
  const inside = withInterval(proportion, percent);
  const fits = textWidth(inside) + 24 < x(Math.min(proportion[0], target));
  const isBeside = textWidth(count(indicator), 14) + textWidth(count(rest)) + 16 < x(1);
  return [
    ...marks,
    label(fits ? 8 : x(proportion[0]) + 8, top + 40, inside, "start", fits ? "inverse" : ""),
    line(x(target), top + 18, x(target), top + 54, "target"),
    label(x(1), top + (isBeside ? 14 : 67), count(rest), "end"),
  ];
}

function cascadeNote() {
  if (!has("aware_plhiv_num")) {
    return _("The mark is the 95-95 target of 90.25% on ART. This fit does not estimate awareness of status.");
  }
  const share = estimate("art_current_residents", focus())[0] / estimate("aware_plhiv_num", focus())[0];
  return say(_("Of those who know their status, {share} are on ART. The marks are the 95-95 targets."), {
    share: percent(share),
  });
}

function cascadeCard(width) {
  const title = _("From living with HIV to treatment");
  if (!has("art_coverage")) return emptyCard("cascade", title);
  const steps = CASCADE.filter(({ indicator }) => has(indicator));
  const [x, pitch] = [scale(0, 1, 0, width), width < 480 ? 74 : 64];
  const chart = fill(
    newChart(),
    {},
    steps.flatMap((step, i) => cascadeStep(step, x, i * pitch)),
  );
  const shown = steps.flatMap(({ indicator, share, rest }) => [indicator, share, rest].filter(Boolean));
  return chartCard({
    name: "cascade",
    title,
    subtitle: joined(nameOf(focus()), whoOf("plhiv"), choice.time.label),
    chart: finished(chart, width, steps.length * pitch),
    rows: () => [ESTIMATE_COLUMNS, ...shown.map((indicator) => estimateRow(indicator, focus()))],
    note: cascadeNote(),
  });
}

byId("headline-downloads").append(downloads(_("Headlines"), { CSV: () => asCsv(headlineRows()) }));
part("cascade", (width) => [cascadeCard(width)]);
