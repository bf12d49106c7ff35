// The two forms of a chart over time: one line with its uncertainty, or several to compare.
//
// A chart is `{id, title, about, traces, yaxis, read}`, where `read(cell)` fills the tooltip.
// One that is `wide` takes half a row. One with `steps` can be read in those too.

import { dot, element, userText } from "../text/dom.js";
import { value } from "../text/format.js";
import { doubt, error, spread } from "../text/measures.js";
import { band, line, rails } from "./traces.js";

export function single(measure, steps) {
  const { field, level, bands = [], format } = measure;
  const shade = level ? "values" : "accent";
  const between = (shares) => (row) => row[field] != null && shares.map((q) => row.quantiles[q]);
  const traces = [
    ...bands.toReversed().map((shares) => band(steps, between(shares), shade, 0.14)),
    band(steps, (row) => possibleSpread(row, measure), shade, 0.28),
    ...line(steps, (row) => row[field], shade),
    rails(steps, (row) => error(row, field), "error"),
  ];
  const readRow = (row) => [
    measured([measure.title], row, measure),
    ...(row[field] == null ? [] : bands).map((shares) => {
      const name = shares.map((share) => `p${value(share * 100)}`).join(" to ");
      return reading([name], between(shares)(row).map(format).join(" to "));
    }),
  ];
  const middles = bands.map(([low, high]) => `${value(100 * (high - low))}%`).join(" and ");
  const about = middles ? `with the middle ${middles} of values` : measure.meaning;
  return { ...frameOf(measure, steps), about, traces, read: (cell) => readRow(rowAt(steps, cell)) };
}

/** A chart of several `lines`, each with a `name`, such as a key or a label, and its `steps`. */
export function comparison(measure, lines) {
  const { field } = measure;
  const traces = lines.flatMap(({ steps }, number) => [
    band(steps, (row) => possibleSpread(row, measure), `line-${number}`, 0.2),
    ...line(steps, (row) => row[field], `line-${number}`),
    rails(steps, (row) => error(row, field), `line-${number}`),
  ]);
  const read = (cell) =>
    lines.map(({ name, steps }, number) =>
      measured([dot(number), userText(name)], rowAt(steps, cell), measure),
    );
  const all = lines.flatMap(({ steps }) => steps);
  return { ...frameOf(measure, all), about: measure.meaning, traces, read };
}

/** The spread of a figure. That of a count stops at zero; only sums and values can be negative. */
function possibleSpread(row, { field, level }) {
  const ends = spread(row, field);
  const signed = level || field === "sum" || row[field] < 0;
  return ends && !signed ? [Math.max(0, ends[0]), ends[1]] : ends;
}

/** A chart's id, title and y axis, whose range must not magnify rounding errors into a signal. */
function frameOf({ field, title, level }, steps) {
  const figures = steps.map(({ row }) => row[field]).filter((figure) => figure != null);
  const [low, high] = [Math.min(...figures), Math.max(...figures)];
  const varies = high - low > 1e-12 * Math.abs(high) || low === high;
  return { id: field, title, yaxis: { rangemode: level && varies ? "normal" : "tozero" } };
}

/** The same steps, with each row replaced by `rowOf(row)`. */
export const recast = (steps, rowOf) => steps.map((step) => ({ ...step, row: rowOf(step.row) }));

export const rowAt = (steps, cell) => steps.find(({ from }) => from === cell.from)?.row ?? {};

function measured(name, row, measure) {
  const { kind, words } = doubt(row, measure);
  return reading(name, measure.format(row[measure.field]), kind && words);
}

/** A line of a tooltip. */
export function reading(name, figure, aside) {
  const note = aside ? element("span", { className: "quiet" }, aside) : null;
  return element("p", {}, ...name, element("b", {}, figure), note);
}
