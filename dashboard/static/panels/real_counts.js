// Each value's expected count, beside the estimates of its real one and of the model's accuracy.

import { areLabels } from "../charts/labels.js";
import { byId, element, fill, setText, userText } from "../text/dom.js";
import { amount, counted, exactly } from "../text/format.js";
import { between, interval, share } from "../text/measures.js";
import { bar, listedValues } from "./values.js";

const figure = (field, title, format) => ({
  field,
  title,
  cell: (entry) => exactly(entry[field], format),
});

const COLUMNS = [
  figure("count", "Expected", amount),
  figure("corrected", "Corrected", amount),
  { field: "corrected", title: "95% interval", cell: (entry) => between(interval(entry)) },
  figure("adjusted", "Adjusted", amount),
  figure("predicted", "Predicted", amount),
  figure("precision", "Precision", share),
  figure("recall", "Recall", share),
];

export function showRealCounts({ total, biased }, { item }) {
  const entries = listedValues(total);
  const columns = COLUMNS.filter(({ field }) => entries.some((entry) => field in entry));
  // Measurements seldom repeat, so the counts of their top values say nothing.
  const areClasses = areLabels(total) || entries.reduce((sum, { share }) => sum + share, 0) > 0.5;
  byId("real").hidden = columns.length < 2 || !areClasses;
  if (byId("real").hidden) return;

  const hasCounts = columns.some(({ field }) => field === "corrected" || field === "adjusted");
  setText(byId("real-title"), hasCounts ? "Real counts" : "Predictions");
  setText(byId("real-about"), about(total, entries, item));
  byId("real-biased").hidden = !biased;
  const heading = (title) => element("th", { scope: "col" }, title);
  fill(byId("real-head"), ...["Value", "", ...columns.map(({ title }) => title)].map(heading));
  const longest = Math.max(
    ...entries.flatMap((entry) => [entry.count, entry.corrected_ci_high ?? 0]),
  );
  const rows = entries.map((entry) => {
    const ends = interval(entry);
    const marks = [bar("sure", 0, entry.count, longest), ends && bar("interval", ...ends, longest)];
    return element(
      "tr",
      {},
      element("th", { scope: "row" }, userText(entry.text)),
      element("td", {}, element("span", { className: "track" }, ...marks)),
      ...columns.map(({ cell }) => element("td", {}, cell(entry))),
    );
  });
  fill(byId("real-body"), ...rows);
}

function about({ checked }, entries, item) {
  if (checked == null) {
    return "adjusted" in entries[0]
      ? "adjusted for a shift in the classes' shares"
      : "if calibrated";
  }
  const sample = counted(checked, `checked ${item}`);
  if (entries.some(interval)) return `corrected by ${sample}`;
  return `no corrected counts from ${sample}: they take 30, and at most 4,096 different values`;
}
