// The histogram of the values over the whole range.

import { Plot } from "../charts/plot.js";
import { colour } from "../styles/theme.js";
import { byId, element, setText } from "../text/dom.js";
import { amount, distinguishing, percent, value } from "../text/format.js";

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
  const edge = distinguishing(value, edges);
  const describe = ({ from, to, count }) => [
    element("p", { className: "quiet" }, pad ? edge(edges[0]) : `${edge(from)} to ${edge(to)}`),
    element("p", {}, element("b", {}, `about ${amount(count)}`), percent(count / all)),
  ];
  const layout = { xaxis: { range, separatethousands: true } };
  return plot.draw({ traces: [bars], layout, range, cells, describe });
}
