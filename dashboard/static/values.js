// What the values were over the whole range: their distribution, and the most frequent.

import { byId, element, fill, reconcile, setText, userText } from "./dom.js";
import { amount, chance, exactly, percent, value } from "./format.js";
import { asCount } from "./labels.js";
import { doubt } from "./measures.js";
import { Plot } from "./plot.js";
import { colour } from "./theme.js";
import { MAX_LINES, changeView, currentView, searchWith } from "./view.js";

const plot = new Plot("Distribution");
byId("distribution").append(plot.node);

export function showDistribution({ histogram }) {
  byId("distribution").hidden = !histogram;
  if (!histogram) return;
  const { edges, counts, outside } = histogram;
  const all = counts.reduce((sum, count) => sum + count, outside);
  setText(byId("outside"), outside ? `; ${percent(outside / all)} lies off the chart` : "");
  // A stream of one value has one bin of no width.
  const pad = edges[0] === edges.at(-1) ? Math.abs(edges[0]) / 100 || 0.5 : 0;
  const cells = counts.map((count, n) => ({ from: edges[n] - pad, to: edges[n + 1] + pad, count }));
  const bars = {
    type: "bar",
    x: cells.map(({ from, to }) => (from + to) / 2),
    width: cells.map(({ from, to }) => (to - from) * 0.88),
    y: counts,
    marker: { color: colour("values", 0.75) },
  };
  const range = [edges[0] - 10 * pad, edges.at(-1) + 10 * pad];
  const describe = ({ from, to, count }) => [
    element("p", { className: "quiet" }, pad ? value(edges[0]) : `${value(from)} to ${value(to)}`),
    element("p", {}, element("b", {}, `about ${amount(count)}`), percent(count / all)),
  ];
  const layout = { xaxis: { range } };
  return plot.draw({ traces: [bars], layout, range, cells, describe });
}

export const startTopValues = () => searchWith(byId("find"), "find");

/** The top values, and after them any others that were picked. */
export function listedValues({ top = [], labels = [] }) {
  return [...new Map([...top, ...labels].map((entry) => [entry.text, entry])).values()];
}

let chartedTexts = [];

/** The `charted` values have lines over time, and take their colours. `found` is a search's. */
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
