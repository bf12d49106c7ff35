// A chart over time for each aggregate, with one cursor across all of them.

import { zoomTo } from "./controls.js";
import { byId, dot, element, fill, reconcile, userText } from "./dom.js";
import { amount, millis, period, value } from "./format.js";
import { ITEMS, doubt, error, measuresOf, spread } from "./measures.js";
import { Plot } from "./plot.js";
import { axisTime, band, line, rails } from "./traces.js";
import { MAX_LINES } from "./view.js";

const plots = new Map();

/** The labels that get a line of their own. Numbers have the median's chart instead. */
export function chartedLabels({ total, from }, { split }) {
  const labels = from && !split ? (total.top ?? []) : [];
  return labels.some((top) => typeof top.value === "string") ? labels.slice(0, MAX_LINES - 1) : [];
}

export function showTimeline(answer, view) {
  byId("charts").hidden = !answer.from;
  if (!answer.from) return;
  const range = [answer.from, answer.to].map(Date.parse);
  const steps = answer.rows.map((row) => stepOf(row, millis(answer.every)));
  const lines = view.split
    ? view.keys.map((key) => ({ key, steps: steps.filter(({ row }) => row.key === key) }))
    : [{ steps }];
  const charts = measuresOf(answer.rows).map((measure) =>
    view.split ? comparison(measure, lines) : single(measure, steps),
  );
  const labels = chartedLabels(answer, view);
  // The first two charts are the large ones: how many items, and what their values were.
  const median = charts.findIndex(({ field }) => field === "median");
  if (median > 1) charts.splice(1, 0, ...charts.splice(median, 1));
  if (labels.length) charts.splice(1, 0, labelChart(labels, steps));
  if (!charts.length) charts.push(single(ITEMS, steps));

  const cells = [...new Map(steps.map((step) => [step.from, step])).values()];
  const titles = charts.map(({ title }) => title);
  const drawings = reconcile(byId("charts"), titles, card).map((node, place) => {
    const { title, about, traces, fromZero, read } = charts[place];
    fill(node.querySelector("p"), ...[about].flat());
    const layout = {
      xaxis: { type: "date", range: range.map(axisTime), tickformatstops: TICKS },
      yaxis: { rangemode: fromZero ? "tozero" : "normal" },
    };
    const describe = (cell) => [...heading(cell, steps), ...read(cell)];
    return plots.get(title).plot.draw({ traces, layout, range, cells, describe });
  });
  return Promise.all(drawings);
}

// One line a tick. The controls give the date.
const TICKS = [
  { dtickrange: [null, 999], value: "%M:%S.%L" },
  { dtickrange: [999, 59_999], value: "%H:%M:%S" },
  { dtickrange: [59_999, 21_599_999], value: "%H:%M" },
  { dtickrange: [21_599_999, 86_399_999], value: "%a %Hh" },
  { dtickrange: [86_399_999, 2_000_000_000], value: "%-d %b" },
  { dtickrange: [2_000_000_000, null], value: "%b %Y" },
];

/** A step is open if it holds an early pane, or if only a part of it lies in the range. */
function stepOf(row, length) {
  const [from, to] = [row.from, row.to].map(Date.parse);
  return { from, to, row, open: row.pane === "early" || to - from < length };
}

function card(title) {
  if (!plots.has(title)) {
    const onPoint = (cell) => plots.forEach(({ plot }) => plot.mark(cell));
    const plot = new Plot(title, { onZoom: zoomTo, onPoint });
    const header = element("header", {}, element("h2", {}, title), element("p"));
    plots.set(title, { plot, node: element("section", { className: "card" }, header, plot.node) });
  }
  return plots.get(title).node;
}

const isLevel = (field) => field === "avg" || field === "median";

/** One aggregate of the merged keys, with its doubts. */
function single(measure, steps) {
  const { field } = measure;
  const shade = isLevel(field) ? "values" : "accent";
  const middles =
    field === "median"
      ? [
          ["0.1", "0.9"],
          ["0.25", "0.75"],
        ]
      : [];
  const between = (shares) => (row) => row.median != null && shares.map((q) => row.quantiles[q]);
  const traces = [
    ...middles.map((shares) => band(steps, between(shares), shade, 0.14)),
    band(steps, (row) => spread(row, field), shade, 0.28),
    ...line(steps, (row) => row[field], shade),
    rails(steps, (row) => error(row, field), "error"),
  ];
  const read = (cell) => {
    const { row } = cell;
    const ranges = middles
      .filter(() => row.median != null)
      .map((shares) => {
        const name = shares.map((share) => `p${share * 100}`).join(" to ");
        return reading([name], between(shares)(row).map(value).join(" to "));
      });
    return [measured([measure.title], row, measure), ...ranges.reverse()];
  };
  return { ...measure, traces, read, fromZero: !isLevel(field) };
}

/** One aggregate, with a line for each chosen key. */
function comparison(measure, lines) {
  const { field } = measure;
  const traces = lines.flatMap(({ steps }, number) => [
    band(steps, (row) => spread(row, field), `line-${number}`, 0.2),
    ...line(steps, (row) => row[field], `line-${number}`),
    rails(steps, (row) => error(row, field), `line-${number}`),
  ]);
  const read = (cell) =>
    lines.map(({ key, steps }, number) => {
      const row = steps.find(({ from }) => from === cell.from)?.row ?? {};
      return measured([dot(number), userText(key)], row, measure);
    });
  const about = field === "median" ? "of each key" : measure.about;
  return { ...measure, about, traces, read, fromZero: !isLevel(field) };
}

/** The range's top labels. A line breaks where its label is not among a step's top values. */
function labelChart(labels, steps) {
  const entry = (row, { text }) => row.top?.find((top) => top.text === text);
  const traces = labels.flatMap((label, number) => {
    const bounds = (row) => {
      const { low, high } = entry(row, label) ?? {};
      return low < high && [low, high];
    };
    const shade = `line-${number}`;
    return [...line(steps, (row) => entry(row, label)?.count, shade), rails(steps, bounds, shade)];
  });
  const read = ({ row }) =>
    labels.map((label, number) =>
      reading([dot(number), userText(label.text)], amount(entry(row, label)?.count)),
    );
  const about = labels.map(({ text }, number) => element("span", {}, dot(number), userText(text)));
  return { title: "Top labels", about, traces, read, fromZero: true };
}

function heading({ from, to, open }, steps) {
  const early = steps.some((step) => step.from === from && step.row.pane === "early");
  const caution = early ? "Unfinished: more may arrive" : open && "Only a part of a step";
  return [period(from, to), caution]
    .filter(Boolean)
    .map((words) => element("p", { className: "quiet" }, words));
}

function measured(name, row, measure) {
  const { kind, words } = doubt(row, measure);
  const aside = kind && element("span", { className: "quiet" }, words);
  return reading(name, measure.format(row[measure.field]), aside);
}

const reading = (name, figure, aside) => element("p", {}, ...name, element("b", {}, figure), aside);
