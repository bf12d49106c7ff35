// Single values over time: their expected counts and, with the truth, what was observed.

import { MAX_LINES } from "../state/view.js";
import { dot, element, userText } from "../text/dom.js";
import { amount } from "../text/format.js";
import { correctedCharts } from "./corrected.js";
import { comparison, reading, recast, rowAt } from "./lines.js";
import { line, points } from "./traces.js";

const COUNT = { field: "count", meaning: "expected count, by key", format: amount };

/** The entries that get a line: those picked, or else the top ones if the values are labels. */
export function chartedLabels({ total, from }, { split }) {
  if (!from) return [];
  const top = !split && areLabels(total) ? (total.top ?? []) : [];
  return total.labels ?? top.slice(0, MAX_LINES - 1);
}

/** Whether a row's values are labels: text, or a few numbered classes whose truth is known. */
export const areLabels = ({ top = [], checked }) =>
  (checked > 0 && top.length < MAX_LINES) || top.some(({ value }) => typeof value === "string");

/** An entry of `top`, with its uncertainty under the field names that `count` has in a row. */
export const asCount = (entry) => ({
  ...entry,
  count_stddev: entry.stddev,
  count_low: entry.low,
  count_high: entry.high,
});

export function labelCharts(answer, view, lines, status) {
  const texts = chartedLabels(answer, view).map(({ text }) => text);
  const stepsOf = (text, steps) => recast(steps, (row) => asCount(entryOf(row, text, status)));
  if (view.split) {
    return texts.flatMap((text) => {
      const keys = lines.map(({ name, steps }) => ({ name, steps: stepsOf(text, steps) }));
      const counts = { ...comparison(COUNT, keys), id: `label ${text}`, title: text };
      return [counts, ...correctedCharts(keys, `${text}, corrected`)];
    });
  }
  if (!texts.length) return [];
  const labels = texts.map((name) => ({ name, steps: stepsOf(name, lines[0].steps) }));
  const about = texts.map((text, number) => element("span", {}, dot(number), userText(text)));
  const title = answer.total.labels ? "Chosen values" : "Top labels";
  const counts = { ...comparison(COUNT, labels), id: title, title, about, wide: true };
  return answer.total.checked ? [counts, ...correctedCharts(labels), observed(labels)] : [counts];
}

/** A label's entry in a row. Outside the top values it is unknown, or 0 if they are complete. */
function entryOf({ labels, top, checked }, text, status) {
  const none = { count: 0, stddev: 0, ...(checked && { checked_count: 0, observed: 0 }) };
  const entry = (labels ?? top).find((entry) => entry.text === text);
  return entry ?? (top.length < status.top ? none : {});
}

function observed(labels) {
  const traces = labels.flatMap(({ steps }, number) => [
    ...line(steps, (row) => row.checked_count, `line-${number}`),
    points(steps, (row) => row.observed, `line-${number}`, { meta: "observed", size: 3.5 }),
  ]);
  const read = (cell) =>
    labels.map(({ name, steps }, number) => {
      const { observed, checked_count: expected } = rowAt(steps, cell);
      const aside = expected != null && `expected ${amount(expected)}`;
      return reading([dot(number), userText(name)], amount(observed), aside);
    });
  const [title, about] = ["Observed", "dots, beside the expected lines, of checked items"];
  return { id: title, title, about, traces, read, wide: true, yaxis: { rangemode: "tozero" } };
}
