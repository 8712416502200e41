// One area's estimates over the model's times.

const TRENDS = {
  ...COUNT_KINDS,
  ...{ prevalence: "plhiv", aware_plhiv_prop: "aware", art_coverage: "treated", incidence: "infected" },
};

/** Label the points that have room, the chosen time's first. */
function valueLabels(series, y, format, { left, right }) {
  const taken = [];
  const wanted = [...series].sort((a, b) => (b[2] === choice.time) - (a[2] === choice.time));
  return wanted.flatMap(([x, [mean, , upper], time]) => {
    const half = textWidth(format(mean), 13) / 2 + 3;
    const middle = Math.max(left + half, Math.min(x, right + 14 - half));
    if (taken.some(([other, reach]) => Math.abs(other - middle) < half + reach)) return [];
    taken.push([middle, half]);
    return [label(middle, y(upper) - 7, format(mean), "middle", time === choice.time ? "strong" : "")];
  });
}

function trendCard(indicator, width) {
  const times = data.times.filter((time) => has(indicator, time));
  const estimates = times.map((time) => estimate(indicator, focus(), time));
  const top = highest(estimates.map(([, , upper]) => upper));
  const frame = plotFrame(
    width,
    190,
    isRate(indicator) ? Math.min(1.1 * top, Math.max(top, 1)) : 1.1 * top,
    axisFormatOf(indicator),
  );
  const { chart, y, left, right, bottom } = frame;
  const [first, last] = [data.times[0].year, data.times.at(-1).year];
  const x = scale(first, last, left + 10, right);
  const present = x(data.times[data.present].year);
  chart.prepend(box(present, frame.top, right - present, bottom - frame.top, "projected"));
  const series = times.map((time, i) => [x(time.year), estimates[i], time]);
  chart.append(
    ...curveWithBand(series, y, TRENDS[indicator]),
    ...valueLabels(series, y, isRate(indicator) ? percent : compact, frame),
  );
  let free = 0;
  for (const [position, values, time] of series) {
    const point = dot(position, y(values[0]), time === choice.time ? 5 : 3.5, `solid ${TRENDS[indicator]}`);
    chart.append(withTip(point, () => [time.choice, described(indicator, values)]));
    if (position < free) continue;
    chart.append(
      line(position, bottom, position, bottom + 4, "axis"),
      label(position, bottom + 17, time.code.slice(2, 6), "middle", "small"),
    );
    free = position + textWidth("0000", 11) + 3;
  }
  return chartCard({
    name: indicator,
    title: data.indicators[indicator],
    subtitle: joined(nameOf(focus()), whoOf(indicator)),
    chart: finished(chart, width, 190, [["projected", _("Projection")]]),
    rows: () => [ESTIMATE_COLUMNS, ...times.map((time) => estimateRow(indicator, focus(), time))],
  });
}

part("trend-charts", (width) =>
  Object.keys(TRENDS)
    .filter(isModelled)
    .map((indicator) => trendCard(indicator, width)),
);
