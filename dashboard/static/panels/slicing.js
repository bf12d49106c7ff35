// The controls that filter and group by the parts of a key, and compare with an earlier stretch.

import { Poller } from "../state/poller.js";
import { changeView, currentView } from "../state/view.js";
import { byId, element, fill, reconcile, userText } from "../text/dom.js";
import { millis } from "../text/time.js";

const LAGS = ["5m", "1h", "1d", "7d", "28d"];

const poller = new Poller("api/parts", ({ answer }) => answer && showChoices(answer.parts));
let choices = "";

export function startSlicing() {
  byId("where").onchange = ({ target }) => {
    changeView({ where: [...new Set([...currentView().where, target.value])] });
    target.value = "";
  };
  byId("by").onchange = ({ target }) => changeView({ by: target.value });
  byId("against").onchange = ({ target }) => changeView({ against: target.value });
}

export function showSlicing({ status, loading }) {
  const { where, by, against } = currentView();
  const parts = status?.key.length > 1 ? status.key : [];
  const canCompare = Boolean(status?.first && status.comparable);
  byId("slicing").hidden =
    !status || status.empty || !(parts.length || canCompare || where.length || by);
  if (byId("slicing").hidden) return;
  if (!loading) poller.refresh(parts.length ? "" : null, status.revision);

  byId("where").parentNode.hidden = !parts.length;
  reconcile(byId("where-chips"), where, chip);
  byId("by").parentNode.hidden = !parts.length && !by;
  offer(byId("by"), parts, by, (name) => name || "Nothing");
  byId("against").parentNode.hidden = !canCompare;
  const named = (lag) => ({ "": "Nothing", previous: "Just before" })[lag] ?? `${lag} earlier`;
  offer(byId("against"), canCompare ? ["previous", ...lagsOf(status)] : [], against, named);
}

/** The lags that cut no window and that the store is long enough for. */
function lagsOf({ first, last, windows: { size, slide } }) {
  const [stored, unit] = [Date.parse(last) - Date.parse(first), millis(slide ?? size ?? "1ms")];
  return LAGS.filter((lag) => millis(lag) < stored && millis(lag) % unit === 0);
}

function offer(menu, values, chosen, nameOf) {
  const all = new Set(["", ...values, chosen ?? ""]);
  reconcile(menu, [...all], (value) => new Option(nameOf(value), value));
  if (menu.value !== (chosen ?? "")) menu.value = chosen ?? "";
}

/** Fills the menu of filters, unless it has not changed: that would close it under the user. */
function showChoices(parts) {
  if (choices === (choices = JSON.stringify(parts))) return;
  const groups = parts.map(({ name, values, more }) =>
    element(
      "optgroup",
      { label: more ? `${name} (the first ${values.length})` : name },
      ...values.map((value) => new Option(value || "(empty)", `${name}=${value}`)),
    ),
  );
  fill(byId("where"), byId("where").firstElementChild, ...groups);
  byId("where").value = "";
}

function chip(condition) {
  const onclick = () => {
    changeView({ where: currentView().where.filter((other) => other !== condition) });
    byId("where").focus();
  };
  const properties = {
    type: "button",
    className: "chip",
    ariaLabel: `Remove ${condition}`,
    onclick,
  };
  return element("button", properties, userText(condition));
}
