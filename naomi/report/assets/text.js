// Words and numbers in the page's language. The phrases marked with an underscore are translated when the page is made.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);

const say = (template, values) => template.replace(/\{(\w+)\}/g, (_whole, name) => values[name]);
const labelled = (label, value) => say(_("{label}: {value}"), { label, value });
const joined = (...parts) => parts.filter(Boolean).join(" · ");

/** A format with this language's signs. They come with the page, so that it looks the same in every browser. */
function numberFormat(options) {
  const { format } = new Intl.NumberFormat("en", options);
  const signs = { ".": data.language.decimal, ",": data.language.group, "%": data.language.percent, "-": "−" };
  return (value) => (value === null ? "–" : format(value).replace(/[.,%-]/g, (sign) => signs[sign]));
}

const whole = numberFormat({ maximumFractionDigits: 0 });
const threeFigures = numberFormat({ maximumSignificantDigits: 3 });
const [onePlace, twoPlaces] = [1, 2].map((n) => numberFormat({ style: "percent", minimumFractionDigits: n }));
const wholePercent = numberFormat({ style: "percent" });
const exactPercent = numberFormat({ style: "percent", maximumSignificantDigits: 8 });

const people = (count) =>
  Math.abs(count) < 100 ? whole(Math.abs(count) < 0.5 && count ? 0 : count) : threeFigures(count);
const percent = (share) => (share < 0.02 ? twoPlaces(share) : onePlace(share));
const points = (share) => threeFigures(100 * share);
// A finite number of draws never shows that something is certain.
const chance = (p) =>
  p > 0.99 ? `>${wholePercent(0.99)}` : p !== null && p < 0.01 ? `<${wholePercent(0.01)}` : wholePercent(p);

function compact(count) {
  if (Math.abs(count) >= 999500) return say(_("{number}M"), { number: threeFigures(count / 1e6) });
  if (Math.abs(count) >= 1e4) return say(_("{number}k"), { number: threeFigures(count / 1e3) });
  return threeFigures(count);
}

const isRate = (indicator) => data.rates.includes(indicator);
const formatOf = (indicator) => (isRate(indicator) ? percent : people);
const axisFormatOf = (indicator) => (isRate(indicator) ? exactPercent : compact);
const interval = ([, lower, upper], format) =>
  say(_("{lower} to {upper}"), { lower: format(lower), upper: format(upper) });
const withInterval = (estimate, format) =>
  estimate[1] === null ? format(estimate[0]) : `${format(estimate[0])} (${interval(estimate, format)})`;
const described = (indicator, estimate) =>
  labelled(data.indicators[indicator], withInterval(estimate, formatOf(indicator)));

const withoutAccents = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
