// The figures of the whole range, and the legend that explains their doubts.

import { byId, element, fill } from "./dom.js";
import { amount, exactly, percent } from "./format.js";
import { doubt, measuresOf } from "./measures.js";

export function showHeadline({ total, rows, from }) {
  const measures = measuresOf([total]);
  const received = total.pane === "early" ? "so far; windows still open" : "in this range";
  const tiles = measures.map((measure) => {
    const mayBeEmpty = measure.field === "avg" && total.p_empty >= 0.001;
    const words = `if any item is present (${percent(1 - total.p_empty)})`;
    return tile(total, measure, mayBeEmpty ? { words } : doubt(total, measure));
  });
  const items = { field: "items", title: "Items", format: amount };
  fill(byId("headline"), tile(total, items, { words: from ? received : "in all" }), ...tiles);

  const kinds = new Set([total, ...rows].flatMap((row) => measures.map((m) => doubt(row, m).kind)));
  if (total.top?.some(({ low, high }) => low < high)) kinds.add("error");
  if (from) kinds.add("time");
  for (const entry of byId("legend").children) entry.hidden = !kinds.has(entry.dataset.when);
}

function tile(row, { field, title, about, format }, { kind, words }) {
  const swatch = kind && element("i", { className: `swatch ${kind}` });
  return element(
    "div",
    { className: "card", id: `total-${field}` },
    element("dt", { title: about ?? "" }, title),
    element("dd", { className: "figure" }, exactly(row[field], format)),
    element("dd", { className: "doubt" }, swatch, words),
  );
}
