// What the values were over the whole range: their distribution, and the most frequent.

import { byId, dot, element, fill, userText } from "./dom.js";
import { amount, exactly, percent, value } from "./format.js";
import { Plot } from "./plot.js";
import { colour } from "./theme.js";

const plot = new Plot("Distribution");
byId("distribution").append(plot.node);

export function showDistribution({ histogram }) {
  byId("distribution").hidden = !histogram;
  if (!histogram) return;
  const { edges, counts } = histogram;
  const all = counts.reduce((sum, count) => sum + count, 0);
  const cells = counts.map((count, bin) => ({ from: edges[bin], to: edges[bin + 1], count }));
  const bars = {
    type: "bar",
    x: cells.map(({ from, to }) => (from + to) / 2),
    width: cells.map(({ from, to }) => (to - from) * 0.88),
    y: counts,
    marker: { color: colour("values", 0.75) },
  };
  const range = [edges[0], edges.at(-1)];
  const describe = ({ from, to, count }) => [
    element("p", { className: "quiet" }, `${value(from)} to ${value(to)}`),
    element("p", {}, element("b", {}, `about ${amount(count)}`), percent(count / all)),
  ];
  const layout = { xaxis: { range: [...range] } };
  return plot.draw({ traces: [bars], layout, range, cells, describe });
}

/** The first `charted` values have lines over time, and this list is their legend. */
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
    const bounded = low < high;
    const bounds = element("span", { className: "quiet" }, ` ${amount(low)} to ${amount(high)}`);
    return element(
      "li",
      {},
      element("span", { className: "label" }, place < charted && dot(place), userText(text)),
      element("span", { className: "track" }, sure, bounded && unsure),
      element("span", { className: "amount" }, exactly(count, amount), bounded && bounds),
    );
  });
  fill(byId("top-values"), ...entries);
}
