// The table of every area, which can be sorted and filtered.

function estimateColumn(title, indicator, format) {
  const short = (value) => (value >= 1e6 ? compact(value) : format(value));
  return {
    title,
    value: (group, area) => group.estimates[indicator][area][0],
    cell(group, area) {
      const estimate = group.estimates[indicator][area];
      const range = indicator === "population" ? "" : html("small", {}, interval(estimate, short));
      return html("td", {}, format(estimate[0]), range);
    },
  };
}

function chanceColumn(title, indicator) {
  const value = (group, area) => group.chances[indicator][area];
  return {
    title: `${title} above ${roundPercent(data.thresholds[indicator])}`,
    value,
    cell: (group, area) => html("td", {}, chance(value(group, area))),
  };
}

const NAME_COLUMN = {
  title: "Area",
  value: (_, area) => data.areas[area].name,
  cell(_, area) {
    const { name, level, parent } = data.areas[area];
    const where = parent === null ? level : `${level} in ${data.areas[parent].name}`;
    return html("th", { scope: "row", class: "text" }, html("span", {}, name), html("small", {}, where));
  },
};
const COLUMNS = [
  NAME_COLUMN,
  estimateColumn("Population", "population", people),
  estimateColumn("HIV prevalence", "prevalence", percent),
  estimateColumn("Living with HIV", "plhiv", people),
  estimateColumn("ART coverage", "art_coverage", percent),
  estimateColumn("Not on ART", "untreated_plhiv_num", people),
  estimateColumn("Incidence per year", "incidence", percent),
  estimateColumn("Infections per year", "infections", people),
  chanceColumn("Chance of coverage", "art_coverage"),
  chanceColumn("Chance of incidence", "incidence"),
];

const sorting = { column: null, ascending: true };
const compareNames = new Intl.Collator("en", { numeric: true }).compare;
const withoutAccents = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();

/** The areas of the chosen level that match the search by their own name or id, or by those of an area above. */
function matchingAreas() {
  const [level, search] = [byId("table-level").value, withoutAccents(byId("table-filter").value.trim())];
  const named = data.areas.map(({ name, id }) => withoutAccents(name).includes(search) || withoutAccents(id) === search);
  const passes = (area) => (!level || data.areas[area].level === level) && lineage(area).some((above) => named[above]);
  return [...data.areas.keys()].filter(passes);
}

function drawTable() {
  const group = data.groups[byId("table-group").value];
  const areas = matchingAreas();
  if (sorting.column) {
    const compare = sorting.column === NAME_COLUMN ? compareNames : (a, b) => a - b;
    const value = (area) => sorting.column.value(group, area);
    areas.sort((a, b) => (sorting.ascending ? 1 : -1) * compare(value(a), value(b)));
  }
  const rows = areas.map((area) => html("tr", {}, ...COLUMNS.map((column) => column.cell(group, area))));
  byId("area-table").tBodies[0].replaceChildren(...rows);
  byId("table-count").textContent = `Showing ${areas.length} of ${plural(data.areas.length, "area")}.`;
}

function sortableHeading(column) {
  const button = html("button", { type: "button" }, column.title);
  const heading = html("th", { scope: "col", class: column === NAME_COLUMN ? "text" : "" }, button);
  heading.addEventListener("click", () => {
    // Names start from A, and numbers from the largest.
    sorting.ascending = sorting.column === column ? !sorting.ascending : column === NAME_COLUMN;
    sorting.column = column;
    for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sorting.ascending ? "ascending" : "descending");
    drawTable();
  });
  return heading;
}

byId("area-table").tHead.rows[0].append(...COLUMNS.map(sortableHeading));
for (const level of new Set(data.areas.map((area) => area.level))) {
  byId("table-level").append(html("option", { value: level }, level));
}
drawOn([byId("table-group"), byId("table-level"), byId("table-filter")], drawTable);
