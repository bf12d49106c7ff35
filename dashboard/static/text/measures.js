// Measures: the result fields that the page shows. They have three kinds of uncertainty: the
// standard deviation over possible worlds ("spread"), the sketch's error bounds ("error"), and the
// 95% interval of a corrected count ("interval").

import { amount, chance, distinguishing, value } from "./format.js";

const ITEMS = { field: "items", title: "Items", meaning: "received", format: amount };

/**
 * The words that differ where an item is a tracked thing, or a frame with its count as value.
 * The headline of an `explained` figure gives its meaning, where others say that they are exact.
 */
const WORDS = {
  thing: {
    items: { title: "Things", meaning: "tracked" },
    count: { meaning: "expected things present" },
  },
  frame: {
    items: { title: "Frames" },
    avg: { title: "In view", meaning: "in a frame, on average" },
    max: { title: "Peak", meaning: "the most in one frame", explained: true },
    min: { title: "Fewest", meaning: "in one frame" },
    median: { title: "Median in view", meaning: "over frames" },
  },
};

export const itemsOf = ({ item }) => ({ ...ITEMS, ...WORDS[item]?.items });

/** The store's measures that some row has a value for. Labels, for example, have no sum. */
export const measuresOf = (rows, { charts, item }) =>
  charts
    .filter(({ field }) => rows.some((row) => row[field] != null))
    .map((chart) => ({ ...chart, ...WORDS[item]?.[chart.field], format: formatOf(chart, rows) }));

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

/** The 95% interval of an entry's corrected count, or null. */
export const interval = (entry) =>
  entry.corrected == null ? null : [entry.corrected_ci_low, entry.corrected_ci_high];

export const between = (ends) => (ends ? ends.map(amount).join(" to ") : "–");

export const share = (part) => (part == null ? "–" : `${(100 * part).toFixed(1)}%`);

/** Formats a z-score. */
export const deviations = (z) =>
  z == null ? "" : `${z < 0 ? "−" : "+"}${Math.abs(z).toFixed(1)} σ`;

/** A figure's uncertainty: its `kind` (spread, error or null), and `words` such as "± 3". */
export function doubt(row, { field, format }) {
  const deviation = row[`${field}_stddev`];
  const ends = error(row, field)?.map(format);
  const bounds = ends?.join(" to ");
  if (deviation == null) return bounds ? { kind: "error", words: bounds } : { kind: null };
  const words = `± ${format(+deviation.toPrecision(3))}`;
  return { kind: "spread", words: ends?.[0] === ends?.[1] ? words : `${words}; ${bounds}` };
}
