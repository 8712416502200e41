// The estimates, and the reader's choice of time, people and area. Areas are positions in data.areas.

const DIGIT = new Map([...data.packing.alphabet].map((sign, value) => [sign.charCodeAt(0), value]));

function unpacked({ text, width, digits }, position) {
  let code = 0;
  for (let i = position * width; i < (position + 1) * width; i++)
    code = code * DIGIT.size + DIGIT.get(text.charCodeAt(i));
  if (code < 2) return code ? 0 : null;
  const head = Math.floor(code / 10 ** digits);
  const power = (head >> 1) + data.packing.lowestPower - digits + 1;
  return Number(`${head & 1 ? "-" : ""}${code % 10 ** digits}e${power}`);
}

/** The numbers along the last axis of a packed array, at the given positions on the others. */
function read(packed, ...positions) {
  const length = packed.shape.at(-1);
  const first = length * positions.reduce((offset, position, axis) => offset * packed.shape[axis] + position, 0);
  const numbers = [];
  for (let i = 0; i < length; i++) numbers.push(unpacked(packed, first + i));
  return numbers;
}

const range = (length) => [...Array(length).keys()];
const highest = (values) => values.reduce((top, value) => (value > top ? value : top), 0);
const SEXES = Object.keys(data.sexes);
const ROOTS = range(data.areas.length).filter((area) => data.areas[area].parent === null);
const DISTRICTS = new Set(data.districts);

/** The area and those that hold it. */
function lineage(area) {
  const { parent } = data.areas[area];
  return parent === null ? [area] : [area, ...lineage(parent)];
}
const isWithin = (area, outer) => outer === null || lineage(area).includes(outer);
const nameOf = (area) => (area === null ? _("Whole map") : data.areas[area].name);

function placeName(area) {
  const { name, parent } = data.areas[area];
  return parent === null || nameOf(parent) === name ? name : `${name}, ${nameOf(parent)}`;
}

/** `group` is null for each indicator's usual ages, and `area` is null for a whole map that is not one area. */
const choice = { time: data.times[data.present], group: null, area: ROOTS.length === 1 ? ROOTS[0] : null };

/** The area of the charts that show only one. */
const focus = () => choice.area ?? ROOTS[0];
const SIZES = data.areas.map(() => 0);
for (const area of data.districts.flatMap(lineage)) SIZES[area]++;

/** The area whose districts are mapped. One of under three districts is shown within a larger one. */
function scope() {
  if (choice.area === null) return null;
  return lineage(choice.area).find((area) => SIZES[area] >= 3) ?? (ROOTS.length === 1 ? ROOTS[0] : null);
}
const isChosen = (area) => choice.area !== scope() && isWithin(area, choice.area);
const districtsInScope = () => data.districts.filter((area) => isWithin(area, scope()));
const groupOf = (indicator) => choice.group ?? data.usualGroups[indicator];
const whoOf = (indicator) => data.groups[groupOf(indicator)].label;

const has = (indicator, time = choice.time) => indicator in time.estimates;
const isModelled = (indicator) => has(indicator, data.times[data.present]);

/** The mean and its 95% limits. */
function estimate(indicator, area, time = choice.time, group = groupOf(indicator)) {
  return has(indicator, time) ? read(time.estimates[indicator], area, group) : [null, null, null];
}

const AREA_COLUMNS = ["area_id", "area_name"];
const ESTIMATE_COLUMNS = [
  ...AREA_COLUMNS,
  "calendar_quarter",
  "indicator",
  "sex",
  "age_group",
  "mean",
  "lower",
  "upper",
];
const areaCells = (area) => [data.areas[area].id, data.areas[area].name];

/** A row under ESTIMATE_COLUMNS, for a download. */
function estimateRow(indicator, area, time = choice.time, group = groupOf(indicator)) {
  const { sex, age } = data.groups[group];
  return [...areaCells(area), time.code, indicator, sex, age, ...estimate(indicator, area, time, group)];
}
const estimateRows = (indicator, areas) => [ESTIMATE_COLUMNS, ...areas.map((area) => estimateRow(indicator, area))];
