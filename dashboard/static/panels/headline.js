// The figures of the whole range, and the legend that explains their uncertainty.

import { byId, element, fill } from "../text/dom.js";
import { exactly, percent, whole } from "../text/format.js";
import { ITEMS, doubt, figuresOf } from "../text/measures.js";

export function showHeadline({ total: row, from, alerts }, status) {
  const [[total], measures] = figuresOf([row], status);
  const received = total.pane === "early" ? "so far" : "in this range";
  const tiles = measures.map((measure) => tile(total, measure, aside(total, measure)));
  if (alerts?.count) {
    const words = alerts.more ? "or more" : "raised by single windows";
    tiles.push(
      tile(
        { alerts: alerts.count },
        { field: "alerts", title: "Alerts", format: whole },
        { words },
      ),
    );
  }
  fill(byId("headline"), tile(total, ITEMS, { words: from ? received : "in all" }), ...tiles);

  const applies = {
    spread: measures.some(({ field }) => `${field}_stddev` in total) || "top" in total,
    error: measures.some(({ field }) => `${field}_low` in total) || "top" in total,
    time: from,
    alerts: from && alerts?.count,
  };
  for (const entry of byId("legend").children) entry.hidden = !applies[entry.dataset.when];
}

function aside(row, measure) {
  if (measure.if_any && row.p_empty >= 0.001) {
    return { words: `if any item is present (${percent(1 - row.p_empty)})` };
  }
  const found = doubt(row, measure);
  if (found.kind) return found;
  return { words: `${measure.field}_low` in row ? "no sketch error" : measure.meaning };
}

function tile(row, { field, title, format }, { kind, words }) {
  const swatch = kind && element("i", { className: `swatch ${kind}` });
  return element(
    "div",
    { className: "card", id: `total-${field}` },
    element("dt", { className: "clip", title }, title),
    element("dd", { className: "figure" }, exactly(row[field], format)),
    element("dd", { className: "doubt" }, swatch, words),
  );
}
