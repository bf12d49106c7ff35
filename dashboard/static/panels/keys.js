// The table of keys over the whole range. Ticking a key narrows the rest of the page to it.

import { changeView, currentView, searchWith, toggleKey } from "../state/view.js";
import { byId, element, fill, reconcile, setText, userText } from "../text/dom.js";
import { counted, exactly, whole } from "../text/format.js";
import { ITEMS, doubt, figuresOf } from "../text/measures.js";

const DEFAULT_SORT = "-items";
const collator = new Intl.Collator(undefined, { numeric: true });

const KEY = { field: "key", title: "Key", textOf: (row) => row.key };
const TOP = { field: "top", title: "Top value", textOf: (row) => row.top?.[0]?.text };

export const startKeys = () => searchWith(byId("search"), "search");

export function showKeys({ answer, refusal }, status) {
  const { keys, sort, search } = currentView();
  const [rows, measures] = answer ? figuresOf(answer.rows, status) : [[], []];
  byId("keys").hidden = !search && !refusal && rows.every(({ key }) => key === null);
  if (document.activeElement !== byId("search")) byId("search").value = search ?? "";
  setText(byId("keys-shown"), refusal ?? (answer ? caption(answer) : ""));

  const hasTop = rows.some((row) => row.top?.length);
  const columns = [KEY, ITEMS, ...measures, ...(hasTop ? [TOP] : [])];
  const order = orderOf(sort, columns) ?? orderOf(DEFAULT_SORT, columns);
  const fields = columns.map(({ field }) => field);
  const headingOf = (field) => heading(columns[fields.indexOf(field)]);
  reconcile(byId("keys-head"), fields, headingOf).forEach((cell, place) => {
    const direction = order.descending ? "descending" : "ascending";
    cell.ariaSort = columns[place] === order.column ? direction : null;
  });

  const sorted = rows.toSorted(comparing(order));
  const ids = sorted.map(({ key }) => key);
  reconcile(byId("keys-body"), ids, tableRow).forEach((node, place) => {
    node.querySelector("input").checked = keys.includes(ids[place]);
    const [, ...cells] = reconcile(node, fields, () => element("td"));
    cells.forEach((cell, at) => showCell(cell, sorted[place], columns[at + 1]));
  });
}

function caption({ rows, more }) {
  if (more) return `the ${whole(rows.length)} with the most items; search to find the others`;
  return rows.length ? `${counted(rows.length, "key")}; tick some to compare them` : "none found";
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
