// Where people collect their treatment.

const LARGEST_FLOWS = 15;
const FLOW_COLUMNS = [
  ...["reside_area_id", "reside_area_name", "attend_area_id", "attend_area_name", "calendar_quarter"],
  ...["artnum_mean", "artnum_lower", "artnum_upper", "prop_residents_mean", "prop_attendees_mean"],
];
const DISTRICT_POSITIONS = new Map(data.districts.map((area, i) => [area, i]));

/** Flows are not projected, so a later time shows the present's. */
const flowTime = () => (choice.time.flows ? choice.time : data.times[data.present]);

/** The flows that start or end in the chosen area, the largest first. */
function chosenFlows(most = Infinity) {
  const [{ pairs }, found] = [flowTime().flows, []];
  for (let i = 0; i < pairs.shape[0] && found.length < most; i++) {
    const [home, clinic, mean, lower, upper, ofResidents, ofClients] = read(pairs, i);
    const [from, to] = [data.districts[home], data.districts[clinic]];
    if (isWithin(from, choice.area) || isWithin(to, choice.area))
      found.push({ from, to, count: [mean, lower, upper], ofResidents, ofClients });
  }
  return found;
}

/** An arrow between two districts, kept to one side so that the opposite flow shows too. */
function flowArrow(flow, largest, view) {
  const [[x0, y0], [x1, y1]] = [SHAPES.get(flow.from).centre, SHAPES.get(flow.to).centre];
  const length = Math.max(0.8 * Math.hypot(x1 - x0, y1 - y0), 16 * view.unit);
  const half = view.unit * (0.9 + 1.3 * Math.sqrt(flow.count[0] / largest));
  const [neck, barb] = [length - 5 * half, 3 * half];
  const outline = [
    [0, -half],
    [neck, -half],
    [neck, -barb],
    [length, 0],
    [neck, barb],
    [neck, half],
    [0, half],
  ];
  const angle = (Math.atan2(y1 - y0, x1 - x0) * 180) / Math.PI;
  const transform = `translate(${x1} ${y1}) rotate(${angle}) translate(${-1.1 * length} ${half})`;
  return withTip(svg("polygon", { class: "arrow", points: outline.join(" "), transform }), () => [
    `${nameOf(flow.from)} → ${nameOf(flow.to)}`,
    described("art_current_residents", flow.count),
  ]);
}

function flowMapCard(largest, width) {
  const [view, time] = [mapView(width), flowTime()];
  const shares = (area) => read(time.flows.away, DISTRICT_POSITIONS.get(area));
  const chart = shadedMap(
    view,
    view.inside.map((area) => shares(area)[0]),
    fromRamp(RAMPS.flows),
    _("Per cent"),
    (area) => [
      labelled(_("Residents on ART who are treated elsewhere"), percent(shares(area)[0])),
      labelled(_("Clients who live elsewhere"), percent(shares(area)[1])),
    ],
  );
  chart.firstChild.append(...largest.map((flow) => flowArrow(flow, largest[0].count[0] || 1, view)));
  const headings = [
    ...AREA_COLUMNS,
    "calendar_quarter",
    "prop_residents_treated_elsewhere",
    "prop_attendees_from_elsewhere",
  ];
  return chartCard({
    name: "flows",
    title: _("Residents on ART who are treated elsewhere"),
    subtitle: joined(nameOf(scope()), data.groups[0].label, time.label),
    chart,
    rows: () => [headings, ...view.inside.map((area) => [...areaCells(area), time.code, ...shares(area)])],
  });
}

function flowTableCard(largest) {
  const headings = [
    _("Live in"),
    _("Treated in"),
    data.indicators.art_current_residents,
    _("Share of home's residents on ART"),
    _("Share of destination's clients"),
  ];
  const head = html(
    "tr",
    {},
    ...headings.map((text, i) => html("th", { scope: "col", class: i < 2 ? "text" : "" }, text)),
  );
  const body = largest.map(({ from, to, count, ofResidents, ofClients }) => {
    const names = [from, to].map((area) => html("td", { class: "text" }, nameOf(area)));
    const shares = [ofResidents, ofClients].map((share) => html("td", {}, percent(share)));
    return html(
      "tr",
      {},
      ...names,
      html("td", {}, people(count[0]), html("small", {}, interval(count, people))),
      ...shares,
    );
  });
  const row = ({ from, to, count, ofResidents, ofClients }) => [
    ...areaCells(from),
    ...areaCells(to),
    flowTime().code,
    ...count,
    ofResidents,
    ofClients,
  ];
  const [title, subtitle] = [_("The largest flows, shown as arrows"), joined(nameOf(choice.area), flowTime().label)];
  const table = html(
    "div",
    { class: "sideways" },
    html("table", { id: "flow-table" }, html("thead", {}, head), html("tbody", {}, ...body)),
  );
  const buttons = downloads(joined(_("Travel for ART"), subtitle), {
    CSV: () => asCsv([FLOW_COLUMNS, ...chosenFlows().map(row)]),
  });
  return html("div", { class: "card" }, ...cardHeading(title, subtitle), table, buttons);
}

part("flow-cards", (width) => {
  const largest = chosenFlows(LARGEST_FLOWS);
  return [flowMapCard(largest, width), flowTableCard(largest)];
});
