// The figures of the whole range, and the legend that explains their uncertainty.

import { areLabels, asCount } from "../charts/labels.js";
import { byId, element, fill, userText } from "../text/dom.js";
import { amount, exactly, percent, whole } from "../text/format.js";
import { between, doubt, figuresOf, interval, itemsOf } from "../text/measures.js";

const LABEL_TILES = 4;
const COUNT = { field: "count", format: amount };

export function showHeadline({ total: row, from, alerts, biased }, status) {
  const [[total], measures] = figuresOf([row], status);
  const labels =
    total.top && areLabels(total) ? (total.labels ?? total.top.slice(0, LABEL_TILES)) : [];
  // Beside the labels' counts, only the count of them all and the chances stay large.
  const isMinor = ({ field }) =>
    labels.length && field !== "count" && !(field in (row.chances ?? {}));
  const tileOf = (measure) => tile(total, measure, aside(total, measure), isMinor(measure));
  const received = !from ? "in all" : total.pane === "early" ? "so far" : "in this range";
  const raised = { words: alerts?.more ? "or more" : "raised by single windows" };
  fill(
    byId("headline"),
    tile(total, itemsOf(status), { words: received }),
    ...measures.filter((measure) => !isMinor(measure)).map(tileOf),
    ...labels.map((entry) => labelTile(entry, !biased && interval(entry))),
    ...measures.filter(isMinor).map(tileOf),
    alerts?.count > 0 &&
      tile(
        { alerts: alerts.count },
        { field: "alerts", title: "Alerts", format: whole },
        raised,
        labels.length,
      ),
  );

  const applies = {
    spread: measures.some(({ field }) => `${field}_stddev` in total) || "top" in total,
    error: measures.some(({ field }) => `${field}_low` in total) || "top" in total,
    interval: total.top?.some(interval),
    time: from,
    alerts: from && alerts?.count,
  };
  for (const entry of byId("legend").children) entry.hidden = !applies[entry.dataset.when];
}

function aside(row, measure) {
  if (measure.if_any && row.p_empty >= 0.001) {
    return { words: `if any item is present (${percent(1 - row.p_empty)})` };
  }
  if (measure.field === "accuracy" && row.observed_accuracy != null) {
    return { words: `if calibrated; ${measure.format(row.observed_accuracy)} observed` };
  }
  const found = doubt(row, measure);
  if (found.kind) return found;
  const couldErr = `${measure.field}_low` in row && !measure.explained;
  return { words: couldErr ? "no sketch error" : measure.meaning };
}

function tile(row, { field, title, format }, uncertainty, isMinor) {
  return element(
    "div",
    { className: isMinor ? "card minor" : "card", id: `total-${field}` },
    element("dt", { className: "clip" }, title),
    element("dd", { className: "figure" }, exactly(row[field], format)),
    note(uncertainty),
  );
}

/** A label's count. With the `ends` of an interval, its corrected count leads. */
function labelTile(entry, ends) {
  const { kind, words = "" } = doubt(asCount(entry), COUNT);
  const [figure, name] = ends ? [entry.corrected, "corrected"] : [entry.count, "expected"];
  return element(
    "div",
    { className: "card label" },
    element("dt", { className: "clip" }, userText(entry.text)),
    element("dd", { className: "figure" }, exactly(figure, amount), element("small", {}, name)),
    ends && note({ kind: "interval", words: between(ends) }),
    note({ kind, words: ends ? `expected ${amount(entry.count)} ${words}` : words }),
    entry.adjusted != null && note({ words: `adjusted ${amount(entry.adjusted)}` }),
  );
}

function note({ kind, words }) {
  const swatch = kind && element("i", { className: `swatch ${kind}` });
  return element("dd", { className: "doubt" }, swatch, words);
}
