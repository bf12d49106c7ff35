// The charts over time, with one cursor across all of them.

import { chanceCharts } from "../charts/chances.js";
import { labelCharts } from "../charts/labels.js";
import { comparison, single } from "../charts/lines.js";
import { Plot } from "../charts/plot.js";
import { byId, element, fill, reconcile } from "../text/dom.js";
import { itemsOf, measuresOf } from "../text/measures.js";
import { period, ticks } from "../text/time.js";
import { zoomTo } from "./controls.js";

const plots = new Map();

export function showTimeline(answer, view, status) {
  byId("charts").hidden = !answer.from;
  if (!answer.from) return;
  const range = [answer.from, answer.to].map(Date.parse);
  const steps = answer.rows.map(stepOf);
  const lines = view.split
    ? view.keys.map((name) => ({ name, steps: steps.filter(({ row }) => row.key === name) }))
    : [{ name: null, steps }];
  const chartOf = (measure) => (view.split ? comparison(measure, lines) : single(measure, steps));

  // The first two charts are the large ones: how many items, and what their values were.
  const [first, ...others] = measuresOf(answer.rows, status);
  const charts = [
    ...(first ? [chartOf(first)] : []),
    ...others.filter(({ bands }) => bands.length).map(chartOf),
    ...labelCharts(answer, view, lines, status),
    ...chanceCharts(answer, view, lines),
    ...others.filter(({ bands }) => !bands.length).map(chartOf),
  ];
  if (!charts.length) charts.push(chartOf(itemsOf(status)));

  const readable = [...charts.flatMap((chart) => chart.steps ?? []), ...steps];
  const cells = [...new Map(readable.map((step) => [step.from, step])).values()];
  cells.sort((a, b) => a.from - b.from);
  const byIds = new Map(charts.map((chart) => [chart.id, chart]));
  const nodes = reconcile(byId("charts"), [...byIds.keys()], (id) => card(byIds.get(id)));
  const drawings = [...byIds.values()].map(({ id, about, traces, yaxis, read, wide }, place) => {
    nodes[place].classList.toggle("wide", Boolean(wide));
    fill(nodes[place].querySelector("p"), ...[about].flat());
    const layout = { xaxis: { type: "linear", range }, yaxis };
    const describe = (cell) => [...heading(cell, steps), ...read(cell)];
    return plots.get(id).plot.draw({ traces, layout, range, ticks, cells, describe });
  });
  return Promise.all(drawings);
}

/** A row as a chart's step, which is `open` if its pane is early or the range cuts it. */
function stepOf(row) {
  const [from, to] = [row.from, row.to].map(Date.parse);
  return { from, to, row, open: row.pane === "early" || row.partial };
}

function card({ id, title }) {
  if (!plots.has(id)) {
    const onPoint = (cell) => plots.forEach(({ plot }) => plot.mark(cell));
    const plot = new Plot(title, { onZoom: zoomTo, onPoint });
    const name = element("h2", { className: "clip" }, title);
    const header = element("header", {}, name, element("p"));
    plots.set(id, { plot, node: element("section", { className: "card" }, header, plot.node) });
  }
  return plots.get(id).node;
}

function heading({ from, to, open }, steps) {
  const early = steps.some((step) => step.from === from && step.row.pane === "early");
  const caution = early ? "Unfinished: more may arrive" : open && "Only a part of a step";
  return [period(from, to), caution]
    .filter(Boolean)
    .map((words) => element("p", { className: "quiet" }, words));
}
