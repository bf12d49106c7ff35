// What the values were over the whole range: their distribution, and the most frequent.

import { byId, element, fill, setText, userText } from "./dom.js";
import { amount, exactly, percent, value } from "./format.js";
import { Plot } from "./plot.js";
import { colour } from "./theme.js";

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

/** The first `charted` values have lines over time, and take their colours. */
export function showTopValues({ total: { top } }, charted) {
  byId("top").hidden = !top;
  if (!top) return;
  byId("top-none").hidden = top.length > 0;
  const longest = Math.max(...top.map(({ high }) => high));
  const share = (count) => `${(100 * count) / longest}%`;
  const entries = top.map(({ text, count, low, high }, place) => {
    const [sure, unsure] = ["sure", "unsure"].map((className) => element("i", { className }));
    sure.style.width = share(low);
    Object.assign(unsure.style, { left: share(low), width: share(high - low) });
    if (charted) sure.style.background = `var(--${place < charted ? `line-${place}` : "quiet"})`;
    const bounded = amount(low) !== amount(high);
    return element(
      "li",
      {},
      userText(text),
      element("span", { className: "track" }, sure, bounded && unsure),
      element("span", { className: "amount" }, exactly(count, amount)),
      bounded &&
        element("span", { className: "amount quiet" }, `${amount(low)} to ${amount(high)}`),
    );
  });
  fill(byId("top-values"), ...entries);
}
