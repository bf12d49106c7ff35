// The aggregates that the page knows, and the two kinds of doubt that a figure can carry.

import { amount, value } from "./format.js";

export const ITEMS = { field: "items", title: "Items", about: "received", format: amount };

const MEASURES = [
  { field: "count", title: "Count", about: "expected items present", format: amount },
  { field: "sum", title: "Sum", about: "expected total of the values", format: amount },
  { field: "avg", title: "Average", about: "expected mean value", format: value },
  {
    field: "median",
    title: "Median",
    about: "with the middle 50% and 80% of values",
    format: value,
  },
  {
    field: "distinct_count",
    title: "Distinct",
    about: "expected different values",
    format: amount,
  },
  {
    field: "repeat_rate",
    title: "Repeat rate",
    about: "sum of squared frequencies",
    format: amount,
  },
];

/** Those that any of these rows has. Labels have no sum, and a job may leave aggregates out. */
export const measuresOf = (rows) =>
  MEASURES.filter(({ field }) => rows.some((row) => row[field] != null));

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

/** The doubt about a figure: its kind, if it has any, and a few words. */
export function doubt(row, { field, format }) {
  const deviation = row[`${field}_stddev`];
  if (deviation != null) return { kind: "spread", words: `± ${format(+deviation.toPrecision(3))}` };
  const bounds = error(row, field);
  if (bounds) return { kind: "error", words: bounds.map(format).join(" to ") };
  return { kind: null, words: row[field] == null ? "" : "no sketch error" };
}
