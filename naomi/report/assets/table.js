// The table of every area, which can be sorted and searched. On a phone each row is a card.

const TABLE_INDICATORS = [
  ...["population", "plhiv", "prevalence", "aware_plhiv_num", "aware_plhiv_prop", "art_current_residents"],
  ...["art_coverage", "untreated_plhiv_num", "infections", "incidence"],
];
const firstRows = () => (isNarrow() ? 8 : 60);
const listing = { sortedBy: "", ascending: true, length: firstRows() };
const compareNames = new Intl.Collator(data.language.code, { numeric: true }).compare;
const SEARCH_KEYS = data.areas.map(({ name, id }) => [withoutAccents(name), withoutAccents(id)]);

function estimateColumn(indicator) {
  const short = isRate(indicator) ? percent : compact;
  const limits = (values) => html("small", {}, `${short(values[1])}–${short(values[2])}`);
  const shortPeople = (values) =>
    values.map((count) => (isRate(indicator) || count >= 100 ? count : Math.round(count)));
  return {
    key: indicator,
    title: data.indicators[indicator],
    who: whoOf(indicator),
    value: (area) => estimate(indicator, area)[0],
    cell(area) {
      const values = estimate(indicator, area);
      return [formatOf(indicator)(values[0]), indicator === "population" ? "" : limits(shortPeople(values))];
    },
    headings: [_("{indicator}, lower 95% limit"), _("{indicator}, upper 95% limit")],
    numbers: (area) => estimate(indicator, area),
  };
}

function chanceColumn(indicator) {
  const value = (area) => chanceAbove(indicator, area);
  const words = { indicator: data.indicators[indicator], threshold: exactPercent(thresholdOf(indicator)) };
  const title = say(_("{indicator}: chance of being above {threshold}"), words);
  const key = `${indicator}_chance`;
  return {
    key,
    title,
    who: whoOf(indicator),
    value,
    cell: (area) => [chance(value(area))],
    headings: [],
    numbers: (area) => [value(area)],
  };
}

function tableColumns() {
  const present = (indicators) => indicators.filter((indicator) => has(indicator));
  return [...present(TABLE_INDICATORS).map(estimateColumn), ...present(Object.keys(TARGETS)).map(chanceColumn)];
}

/** The areas in and above the chosen one that match the search by their own name or id, or by those of an area above. */
function listedAreas(columns) {
  const [level, search] = [byId("table-level").value, withoutAccents(byId("table-filter").value.trim())];
  const isFound = (area) => SEARCH_KEYS[area][0].includes(search) || SEARCH_KEYS[area][1] === search;
  const isNear = (area) => isWithin(area, scope()) || isWithin(scope(), area);
  const areas = range(data.areas.length).filter(
    (area) => (!level || data.areas[area].level === level) && isNear(area) && lineage(area).some(isFound),
  );
  const [column, direction] = [columns.find(({ key }) => key === listing.sortedBy), listing.ascending ? 1 : -1];
  if (listing.sortedBy === "name") return areas.sort((a, b) => direction * compareNames(nameOf(a), nameOf(b)));
  const values = new Map(areas.map((area) => [area, column?.value(area) ?? 0]));
  return areas.sort((a, b) => direction * (values.get(a) - values.get(b)));
}

function sortBy(key) {
  // Names start from A, and numbers from the largest.
  listing.ascending = listing.sortedBy === key ? !listing.ascending : key === "name";
  listing.sortedBy = key;
  drawTable();
}

function sortableHeading({ key, title, who }) {
  const button = html("button", { type: "button", "data-key": key }, title);
  const heading = html(
    "th",
    { scope: "col", class: key === "name" ? "text" : "", "data-title": title },
    button,
    who ? html("small", {}, who) : "",
  );
  if (key === listing.sortedBy) heading.setAttribute("aria-sort", listing.ascending ? "ascending" : "descending");
  heading.addEventListener("click", () => {
    sortBy(key);
    byId("area-table").querySelector(`[data-key="${key}"]`).focus({ preventScroll: true });
  });
  return heading;
}

/** A phone has no headings to click. */
function offerOrders(columns) {
  const orders = columns.flatMap(({ key, title }) =>
    ["▼", "▲"].map((way) => html("option", { value: `${key} ${way}` }, `${way} ${title}`)),
  );
  byId("table-sort").replaceChildren(html("option", { value: " ▲" }, "–"), ...orders);
  byId("table-sort").value = `${listing.sortedBy} ${listing.ascending ? "▲" : "▼"}`;
}

function areaRow(area, columns) {
  const { name, level, parent } = data.areas[area];
  const heading = html(
    "th",
    { scope: "row", class: "text" },
    html("span", {}, name),
    html("small", {}, joined(level, parent !== null && nameOf(parent))),
  );
  // A phone shows no headings, so each cell names itself, and its usual ages where they are not all ages.
  const caption = ({ title, who }) => (who === whoOf("population") ? title : `${title} (15\u2060-\u206049)`);
  const cells = columns.map((column) =>
    html(
      "td",
      { class: column.key.endsWith("_chance") ? "chance" : "", "data-title": caption(column) },
      ...column.cell(area),
    ),
  );
  return html("tr", { class: DISTRICTS.has(area) ? "" : "larger" }, heading, ...cells);
}

function drawTable(length = listing.length) {
  const columns = tableColumns();
  const [areas, table, all] = [
    listedAreas(columns),
    byId("area-table"),
    [{ key: "name", title: _("Area") }, ...columns],
  ];
  table.tHead.rows[0].replaceChildren(...all.map(sortableHeading));
  table.tBodies[0].replaceChildren(...areas.slice(0, length).map((area) => areaRow(area, columns)));
  offerOrders(all);
  const counts = { some: whole(Math.min(length, areas.length)), all: whole(areas.length) };
  byId("table-count").textContent = joined(
    choice.time.choice,
    whoOf("population"),
    say(_("Rows shown: {some} of {all}"), counts),
  );
  byId("table-more").hidden = length >= areas.length;
}

function areaTableRows() {
  const columns = tableColumns();
  const headings = columns.flatMap(({ title, who, headings }) => {
    const indicator = `${title} (${who})`;
    return [indicator, ...headings.map((template) => say(template, { indicator }))];
  });
  const row = (area) => [
    ...areaCells(area),
    data.areas[area].level,
    choice.time.code,
    ...columns.flatMap((column) => column.numbers(area)),
  ];
  return [["area_id", _("Area"), _("Level"), _("Quarter"), ...headings], ...listedAreas(columns).map(row)];
}

byId("table-level").append(
  ...[...new Set(data.areas.map(({ level }) => level))].map((level) => html("option", { value: level }, level)),
);
for (const id of ["table-level", ...Object.keys(TARGETS).map((name) => `threshold-${name}`)])
  byId(id).addEventListener("change", () => drawTable());
byId("table-filter").addEventListener("input", () => drawTable());
byId("table-sort").addEventListener("change", (event) => {
  const [sortedBy, way] = event.target.value.split(" ");
  Object.assign(listing, { sortedBy, ascending: way === "▲" });
  drawTable();
});
byId("table-more").addEventListener("click", () => drawTable((listing.length *= 5)));
byId("table-downloads").append(downloads(_("Every area"), { CSV: () => asCsv(areaTableRows()) }));
addEventListener("beforeprint", () => drawTable(Infinity));
addEventListener("afterprint", () => drawTable());
