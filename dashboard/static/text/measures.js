// Measures: the result fields that the page shows. Each may have two kinds of uncertainty, the
// standard deviation over possible worlds ("spread") and the sketch's error bounds ("error").

import { amount, chance, distinguishing, value } from "./format.js";

export const ITEMS = { field: "items", title: "Items", meaning: "received", format: amount };

/** The store's measures that some row has a value for. Labels, for example, have no sum. */
export const measuresOf = (rows, { charts }) =>
  charts
    .filter(({ field }) => rows.some((row) => row[field] != null))
    .map((chart) => ({ ...chart, format: formatOf(chart, rows) }));

/** A format that tells the rows' figures apart, or a lone figure from the values around it. */
function formatOf({ field, level }, rows) {
  const around = level && rows.length === 1 ? Object.values(rows[0].quantiles ?? {}) : [];
  const figures = around.length ? around : rows.map((row) => row[field]);
  return distinguishing(level ? value : amount, figures);
}

/** Returns [rows, measures]. In a store without windows, each chance is a measure too. */
export function figuresOf(rows, status) {
  const texts = Object.keys((!status.first && rows[0]?.chances) || {});
  const chances = texts.map((text) => ({ field: text, title: text, format: chance }));
  return [
    rows.map((row) => ({ ...row.chances, ...row })),
    [...measuresOf(rows, status), ...chances],
  ];
}

/** One standard deviation over possible worlds either side of the figure, or null. */
export function spread(row, field) {
  const deviation = row[`${field}_stddev`];
  return deviation == null ? null : [row[field] - deviation, row[field] + deviation];
}

/** The sketch's bounds on the figure, or null where it is exact. */
export function error(row, field) {
  const bounds = [row[`${field}_low`], row[`${field}_high`]];
  return bounds[0] < bounds[1] ? bounds : null;
}

/** A figure's uncertainty: its `kind` (spread, error or null), and `words` such as "± 3". */
export function doubt(row, { field, format }) {
  const deviation = row[`${field}_stddev`];
  const ends = error(row, field)?.map(format);
  const bounds = ends?.join(" to ");
  if (deviation == null) return bounds ? { kind: "error", words: bounds } : { kind: null };
  const words = `± ${format(+deviation.toPrecision(3))}`;
  return { kind: "spread", words: ends?.[0] === ends?.[1] ? words : `${words}; ${bounds}` };
}
