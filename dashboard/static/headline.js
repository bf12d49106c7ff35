// The figures of the whole range, and the legend that explains their doubts.

import { byId, element, fill } from "./dom.js";
import { exactly, percent } from "./format.js";
import { ITEMS, doubt, measuresOf } from "./measures.js";

export function showHeadline({ total, from }) {
  const measures = measuresOf([total]);
  const received = total.pane === "early" ? "so far" : "in this range";
  const tiles = measures.map((measure) => {
    const mayBeEmpty = measure.field === "avg" && total.p_empty >= 0.001;
    const words = `if any item is present (${percent(1 - total.p_empty)})`;
    return tile(total, measure, mayBeEmpty ? { words } : doubt(total, measure));
  });
  fill(byId("headline"), tile(total, ITEMS, { words: from ? received : "in all" }), ...tiles);

  const applies = {
    spread: measures.some(({ field }) => `${field}_stddev` in total),
    error: measures.some(({ field }) => `${field}_low` in total) || "top" in total,
    time: from,
  };
  for (const entry of byId("legend").children) entry.hidden = !applies[entry.dataset.when];
}

function tile(row, { field, title, format }, { kind, words }) {
  const swatch = kind && element("i", { className: `swatch ${kind}` });
  return element(
    "div",
    { className: "card", id: `total-${field}` },
    element("dt", {}, title),
    element("dd", { className: "figure" }, exactly(row[field], format)),
    element("dd", { className: "doubt" }, swatch, words),
  );
}
