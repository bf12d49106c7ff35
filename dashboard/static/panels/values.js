// The most frequent values of the whole range, and the search for any other.

import { asCount } from "../charts/labels.js";
import { MAX_LINES, changeView, currentView, searchWith } from "../state/view.js";
import { byId, element, fill, reconcile, setText, userText } from "../text/dom.js";
import { amount, chance, exactly } from "../text/format.js";
import { doubt } from "../text/measures.js";

export const startTopValues = () => searchWith(byId("find"), "find");

/** The top values, then any others that were picked, and the one that the truth `warned` of. */
export function listedValues({ top = [], labels = [] }, warned = null) {
  const entries = [...top, ...labels, ...(warned ? [warned] : [])];
  return [...new Map(entries.map((entry) => [entry.text, entry])).values()];
}

let chartedTexts = [];

/** Lists the top values, or those a search `found`. `charted` ones get their lines' colours. */
export function showTopValues({ total, from, warned }, charted, found) {
  byId("top").hidden = !total.top;
  if (!total.top) return;
  // Picked values stay listed during a search, so that they can be unticked.
  const entries = found ? listedValues({ ...total, top: found.rows }) : listedValues(total, warned);
  // During a search no value is charted by default, so that a rare one gets a chart of its own.
  chartedTexts = (total.labels ?? (found ? [] : charted)).map(({ text }) => text);
  showNote(entries, found);
  setText(byId("top-about"), `by expected count; tick to ${from ? "chart" : "keep in the list"}`);

  const longest = Math.max(...entries.map(({ high, stddev }) => high + (stddev ?? 0)));
  const texts = entries.map(({ text }) => text);
  reconcile(byId("top-values"), texts, valueRow).forEach((node, place) => {
    const { text, count, low, high, stddev, p_seen: seen } = entries[place];
    const [tick, number] = [node.querySelector("input"), chartedTexts.indexOf(text)];
    tick.checked = number >= 0;
    tick.disabled = !tick.checked && chartedTexts.length >= MAX_LINES;
    const shade = from && charted.length ? (tick.checked ? `line-${number}` : "quiet") : "values";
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

function showNote(entries, found) {
  const note = byId("top-note");
  const elsewhere = found?.elsewhere?.[0]?.text;
  if (elsewhere != null) {
    if (note.querySelector("bdi")?.textContent === elsewhere) return;
    const everything = { last: "all", from: null, to: null, every: null, keys: [], where: [] };
    const onclick = () => changeView(everything);
    const button = element("button", { type: "button", onclick }, "Show all times and keys");
    return fill(note, "None in this view, but the store has ", userText(elsewhere), ". ", button);
  }
  const notes = [
    found && !found.rows.length && "None found.",
    !found && !entries.length && "No value is frequent enough to stand out.",
    found?.more && "Type more to find the others.",
    chartedTexts.length >= MAX_LINES && `At most ${MAX_LINES} can be ticked.`,
  ];
  setText(note, notes.filter(Boolean).join(" "));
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
