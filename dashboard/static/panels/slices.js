// The table of groups of keys and, against an earlier stretch, the keys and values that moved most.

import { areLabels, asCount } from "../charts/labels.js";
import { Poller, besideCharts } from "../state/poller.js";
import { changeView, currentView } from "../state/view.js";
import { byId, element, fill, reconcile, setText, userText } from "../text/dom.js";
import { amount, exactly, sentence, value, whole } from "../text/format.js";
import {
  between,
  deviations,
  doubt,
  figuresOf,
  interval,
  itemsOf,
  share,
} from "../text/measures.js";
import { period } from "../text/time.js";
import { bar } from "./values.js";

const LABEL_COLUMNS = 3;

const poller = new Poller("api/slices", show);
let page;

export function followSlices(state) {
  const { view, status, series } = state;
  page = { view, status, labels: series.answer?.total?.top && areLabels(series.answer.total) };
  page.top = page.labels ? series.answer.total.top.slice(0, LABEL_COLUMNS) : [];
  const isAsked = !status.empty && (view.by || view.against);
  poller.refresh(isAsked ? besideCharts(state, "by", "against") : null, status.revision);
}

function show({ answer, failure, loading }) {
  byId("slices").hidden = !answer && !failure && !loading;
  byId("slices").ariaBusy = Boolean(loading);
  const { by, against } = page.view;
  setText(byId("groups-title"), against ? `What moved${by ? `, by ${by}` : ""}` : `By ${by}`);
  setText(
    byId("groups-about"),
    answer ? caption(answer) : failure ? sentence(failure) : "Loading…",
  );
  if (loading) return;
  const isEmpty = answer?.comparison?.items_before === 0;
  showGroups(isEmpty ? [] : (answer?.rows ?? []), answer?.comparison);
  showValues(page.labels ? (answer?.comparison?.values ?? []) : []);
}

function caption({ rows, more, comparison }) {
  const cut = more ? `; the first ${whole(rows.length)}` : "";
  if (!comparison) return rows.length ? `choose one to see it alone${cut}` : "none in this range";
  const earlier = period(Date.parse(comparison.from), Date.parse(comparison.to));
  if (comparison.items_before) return `against ${earlier}${cut}`;
  return `there is nothing to compare with in ${earlier}; choose a shorter range`;
}

function showGroups(found, isCompared) {
  const [rows, measures] = figuresOf(found, page.status);
  const columns = isCompared ? changeColumns(rows, measures) : figureColumns(rows, measures);
  byId("groups-table").hidden = !rows.length;
  const heading = ({ title }) => element("th", { scope: "col" }, ...[title].flat());
  fill(byId("groups-head"), ...[{ title: page.view.by ?? "Key" }, ...columns].map(heading));
  const create = () =>
    element(
      "tr",
      {},
      element("th", { scope: "row" }, element("button", { type: "button", className: "link" })),
    );
  const keys = rows.map(({ key }) => key);
  reconcile(byId("groups-body"), keys, create).forEach((node, place) => {
    const [row, [name, ...old]] = [rows[place], node.children];
    if (!name.firstChild.hasChildNodes()) fill(name.firstChild, userText(row.key));
    name.firstChild.onclick = () => open(row);
    for (const cell of old) cell.remove();
    node.append(...columns.map(({ cell }) => element("td", {}, ...[cell(row)].flat())));
    node.className = isCompared && row.drift != null && !row.significant ? "unmoved" : "";
  });
}

/** Narrows the page to a row's key or group. A group's filters replace those on the same parts. */
function open({ key, where }) {
  if (!where) return changeView({ keys: [key] });
  const part = (condition) => condition.split("=")[0];
  const kept = currentView().where.filter((one) => !where.map(part).includes(part(one)));
  return changeView({ where: [...kept, ...where], by: null });
}

const aside = (words) => words && element("span", { className: "quiet" }, ` ${words}`);

const figureColumn = (measure) => ({
  title: measure.title,
  cell: (row) => exactly(row[measure.field], measure.format),
});

const changeColumn = ({ field, title, format }) => ({
  title,
  cell: (row) => [aside(`${format(row.before[field])} → `), exactly(row[field], format)],
});

function figureColumns(rows, measures) {
  const isCorrected = rows.every(({ top }) => top?.some(interval));
  const labels = page.top.map(({ text }) => ({
    title: [userText(text), isCorrected && ", corrected"],
    cell: ({ top }) => {
      const entry = top.find((entry) => entry.text === text);
      if (!entry) return top.length < page.status.top ? "0" : "–";
      if (isCorrected)
        return [exactly(entry.corrected, amount), aside(`(${between(interval(entry))})`)];
      const { words } = doubt(asCount(entry), { field: "count", format: amount });
      return [exactly(entry.count, amount), aside(words)];
    },
  }));
  const [first, ...others] = measures.map(figureColumn);
  return [figureColumn(itemsOf(page.status)), first, ...labels, ...others].filter(Boolean);
}

function changeColumns(rows, measures) {
  const longest = Math.max(0.1, ...rows.map(({ drift }) => drift ?? 0));
  const drift = (row) => {
    if (row.drift == null) return !row.before.items ? "new" : !row.items ? "vanished" : "–";
    const track = element("span", { className: "track" }, bar("sure", 0, row.drift, longest));
    return [track, exactly(row.drift, (drift) => drift.toFixed(3))];
  };
  const verdict = ({ drift_p: p, significant }) =>
    p == null ? "" : element("span", { title: `p = ${value(p)}` }, significant ? "yes" : "no");
  return [
    { title: "Drift", cell: drift },
    { title: "Beyond chance", cell: verdict },
    ...(page.labels
      ? [{ title: "Moved most", cell: movedMost }]
      : measures.filter(({ field }) => field in rows[0].before).map(changeColumn)),
    changeColumn(itemsOf(page.status)),
  ];
}

function movedMost({ top, drift }) {
  const change = (entry) => Math.abs(entry.share - entry.share_before);
  const [entry] = drift == null ? [] : top.toSorted((a, b) => change(b) - change(a));
  return entry
    ? [userText(entry.text), aside(`${share(entry.share_before)} → ${share(entry.share)}`)]
    : "";
}

function showValues(entries) {
  byId("moved").hidden = !entries.length;
  setText(
    byId("moved-about"),
    `share of ${itemsOf(page.status).title.toLowerCase()}; the mark is the earlier one`,
  );
  const longest = Math.max(...entries.flatMap((entry) => [entry.share, entry.share_before]));
  const rows = entries.map(({ text, share: now, share_before: before, change_z: z }) => {
    const marks = [bar("sure", 0, now, longest), bar("seen", before, before, longest)];
    return element(
      "li",
      {},
      userText(text),
      element("span", { className: "track" }, ...marks),
      element("span", { className: "amount quiet" }, `${share(before)} →`),
      element("span", { className: "amount" }, exactly(now, share)),
      element("span", { className: "amount quiet" }, deviations(z)),
    );
  });
  fill(byId("moved-values"), ...rows);
}
