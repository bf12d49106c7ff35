// The corrected counts of some labels over time, with their 95% intervals.

import { colour } from "../styles/theme.js";
import { dot, userText } from "../text/dom.js";
import { amount } from "../text/format.js";
import { between, interval } from "../text/measures.js";
import { reading, rowAt } from "./lines.js";
import { line } from "./traces.js";

/** A list of one chart, or of none if no step has enough checked items. Rows are entries. */
export function correctedCharts(lines, title = "Corrected") {
  if (!lines.some(({ steps }) => steps.some(({ row }) => interval(row)))) return [];
  const traces = lines.flatMap(({ steps }, number) => [
    whiskers(steps, `line-${number}`),
    ...line(steps, (row) => row.corrected, `line-${number}`),
  ]);
  const read = (cell) =>
    lines.map(({ name, steps }, number) => {
      const entry = rowAt(steps, cell);
      const ends = interval(entry);
      return reading([dot(number), userText(name)], amount(entry.corrected), ends && between(ends));
    });
  const about = "real counts, with their 95% intervals";
  return [
    {
      id: `corrected ${title}`,
      title,
      about,
      traces,
      read,
      wide: true,
      yaxis: { rangemode: "tozero" },
    },
  ];
}

/** A vertical line across each step's interval, as one trace that breaks at each null. */
function whiskers(steps, shade) {
  const known = steps.filter(({ row }) => interval(row));
  return {
    meta: "interval",
    x: known.flatMap(({ from, to }) => [(from + to) / 2, (from + to) / 2, null]),
    y: known.flatMap(({ row }) => [...interval(row), null]),
    mode: "lines",
    line: { color: colour(shade, 0.4), width: 1 },
  };
}
