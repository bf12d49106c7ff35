// The table of keys over the whole range. Ticking a key narrows the rest of the page to it.

import { MAX_LINES, changeView, currentView, searchWith, toggleKey } from "../state/view.js";
import { byId, element, fill, reconcile, setText, userText } from "../text/dom.js";
import { counted, exactly, whole } from "../text/format.js";
import { doubt, figuresOf, itemsOf } from "../text/measures.js";
import { period } from "../text/time.js";

const DEFAULT_SORT = "-items";
const collator = new Intl.Collator(undefined, { numeric: true });

const KEY = { field: "key", title: "Key", textOf: (row) => row.key };
const TOP = { field: "top", title: "Top value", textOf: (row) => row.top?.[0]?.text };

export const startKeys = () => searchWith(byId("search"), "search");

export function showKeys({ answer, refusal }, status) {
  const { keys, sort, search } = currentView();
  const [rows, measures] = answer ? figuresOf(answer.rows, status) : [[], []];
  byId("keys").hidden = !search && !refusal && rows.every(({ key }) => key === null);
  setText(byId("keys-shown"), refusal ?? (answer ? caption(answer, keys, status) : ""));
  showElsewhere(answer?.elsewhere ?? []);
  byId("keys-head").closest(".scroller").hidden = !rows.length;

  const hasTop = rows.some((row) => row.top?.length);
  const columns = [KEY, itemsOf(status ?? {}), ...measures, ...(hasTop ? [TOP] : [])];
  const order = orderOf(sort, columns) ?? orderOf(DEFAULT_SORT, columns);
  const fields = columns.map(({ field }) => field);
  const headingOf = (field) => heading(columns[fields.indexOf(field)]);
  reconcile(byId("keys-head"), fields, headingOf).forEach((cell, place) => {
    const direction = order.descending ? "descending" : "ascending";
    cell.ariaSort = columns[place] === order.column ? direction : null;
  });

  // The server puts a key that was typed in full first, and there it stays in any order.
  const typed = search && isSameText(rows[0]?.key, search) ? 1 : 0;
  const sorted = [...rows.slice(0, typed), ...rows.slice(typed).sort(comparing(order))];
  const ids = sorted.map(({ key }) => key);
  reconcile(byId("keys-body"), ids, tableRow).forEach((node, place) => {
    node.querySelector("input").checked = keys.includes(ids[place]);
    const [, ...cells] = reconcile(node, fields, () => element("td"));
    cells.forEach((cell, at) => showCell(cell, sorted[place], columns[at + 1]));
  });
}

const folded = (text) => text.normalize("NFKC").toUpperCase().trim();
const isSameText = (key, search) => key != null && folded(key) === folded(search);

function caption({ rows, more }, ticked, { first: timed }) {
  if (timed && ticked.length > MAX_LINES) {
    return `${ticked.length} ticked and merged; at most ${MAX_LINES} can be compared`;
  }
  if (more) return `the ${whole(rows.length)} with the most items; search to find the others`;
  if (!rows.length) return timed ? "none found in this range" : "none found";
  return `${counted(rows.length, "key")}; tick some to ${timed ? "compare" : "total"} them`;
}

/** Lists the keys that a search found outside the range. A click goes to that key's windows. */
function showElsewhere(found) {
  const create = (key) => {
    const onclick = () => changeView({ keys: [key], where: [], last: null, from: null, to: null });
    const button = element("button", { type: "button", className: "link", onclick }, userText(key));
    return element("li", {}, button, element("span", { className: "quiet" }));
  };
  const keys = found.map(({ key }) => key);
  reconcile(byId("keys-elsewhere"), keys, create).forEach((node, place) => {
    const newest = period(...[found[place].window_start, found[place].window_end].map(Date.parse));
    setText(node.lastChild, `is idle in this range. Its newest window is ${newest}.`);
  });
}

function orderOf(sort, columns) {
  const column = columns.find(({ field }) => field === sort?.replace(/^-/, ""));
  return column && { column, descending: sort.startsWith("-") };
}

/** The comparator for a sort order. Rows that lack the figure come last in both directions. */
function comparing({ column: { field, textOf }, descending }) {
  const valueOf = textOf ?? ((row) => row[field]);
  return (first, second) => {
    const [a, b] = [valueOf(first), valueOf(second)];
    if (a == null || b == null) return (a == null) - (b == null);
    return (textOf ? collator.compare(a, b) : a - b) * (descending ? -1 : 1);
  };
}

/** A column's heading. Its first click sorts numbers descending, and text ascending. */
function heading({ field, title, textOf }) {
  const cell = element("th", { scope: "col" });
  const onclick = () => {
    const descending = cell.ariaSort ? cell.ariaSort === "ascending" : !textOf;
    changeView({ sort: descending ? `-${field}` : field }, { replace: true });
  };
  return fill(cell, element("button", { type: "button", className: "plain", onclick }, title));
}

function tableRow(key) {
  const tick = element("input", { type: "checkbox", onchange: () => toggleKey(key) });
  const name = element("th", { scope: "row" }, element("label", {}, tick, userText(key)));
  const row = element("tr");
  reconcile(row, [KEY.field], () => name);
  return row;
}

function showCell(cell, row, column) {
  if (column.textOf) {
    const text = column.textOf(row);
    return fill(cell, text == null ? "–" : userText(text));
  }
  const figure = exactly(row[column.field], column.format);
  const { kind, words } = doubt(row, column);
  if (kind) figure.title += ` (${words})`;
  return fill(cell, figure);
}
