// The most frequent values of the whole range, and the search for any other.

import { asCount } from "../charts/labels.js";
import { MAX_LINES, changeView, currentView, searchWith } from "../state/view.js";
import { byId, element, fill, reconcile, setText, userText } from "../text/dom.js";
import { amount, chance, exactly } from "../text/format.js";
import { doubt } from "../text/measures.js";

export const startTopValues = () => searchWith(byId("find"), "find");

/** The top values, and after them any others that were picked. */
export function listedValues({ top = [], labels = [] }) {
  return [...new Map([...top, ...labels].map((entry) => [entry.text, entry])).values()];
}

let chartedTexts = [];

/** Lists the top values, or those a search `found`. `charted` ones get their lines' colours. */
export function showTopValues({ total, from }, charted, found) {
  byId("top").hidden = !total.top;
  if (!total.top) return;
  if (document.activeElement !== byId("find")) byId("find").value = currentView().find ?? "";
  const entries = found?.rows ?? listedValues(total);
  const none = found ? "None found." : "No value is frequent enough to stand out.";
  setText(
    byId("top-note"),
    entries.length ? (found?.more ? "Type more to find the others." : "") : none,
  );
  setText(byId("top-about"), from ? "by expected count; tick to chart" : "by expected count");

  chartedTexts = charted.map(({ text }) => text);
  const longest = Math.max(...entries.map(({ high, stddev }) => high + (stddev ?? 0)));
  const texts = entries.map(({ text }) => text);
  reconcile(byId("top-values"), texts, valueRow).forEach((node, place) => {
    const { text, count, low, high, stddev, p_seen: seen } = entries[place];
    const [tick, number] = [node.querySelector("input"), chartedTexts.indexOf(text)];
    tick.hidden = !from;
    tick.checked = number >= 0;
    tick.disabled = !from || (!tick.checked && charted.length >= MAX_LINES);
    const shade = charted.length ? (tick.checked ? `line-${number}` : "quiet") : "values";
    node.style.setProperty("--colour", `var(--${shade})`);
    node.title = seen == null ? "" : `Chance that it occurred at all: ${chance(seen)}`;
    const [, track, figure, aside] = node.children;
    fill(
      track,
      bar("sure", 0, low, longest),
      stddev > 0 && bar("spread", Math.max(0, count - stddev), count + stddev, longest),
      amount(low) !== amount(high) && bar("unsure", low, high, longest),
    );
    if (figure.firstChild?.value !== String(count)) fill(figure, exactly(count, amount));
    setText(aside, doubt(asCount(entries[place]), { field: "count", format: amount }).words ?? "");
  });
}

function valueRow(text) {
  const onchange = ({ target }) => {
    const { labels } = currentView();
    const others = (labels.length ? labels : chartedTexts).filter((other) => other !== text);
    changeView({ labels: target.checked ? [...others, text] : others });
  };
  const name = element(
    "label",
    {},
    element("input", { type: "checkbox", onchange }),
    userText(text),
  );
  const cells = ["track", "amount", "amount quiet"].map((className) =>
    element("span", { className }),
  );
  return element("li", {}, name, ...cells);
}

/** A mark on a track whose whole length stands for `longest`. */
export function bar(className, from, to, longest) {
  const mark = element("i", { className });
  const share = (number) => `${(100 * number) / (longest || 1)}%`;
  Object.assign(mark.style, { left: share(from), width: share(to - from) });
  return mark;
}
