// The newest alerts of the range.

import { changeView } from "../state/view.js";
import { byId, element, fill, reconcile, setText, userText } from "../text/dom.js";
import { chance, counted, whole } from "../text/format.js";
import { period } from "../text/time.js";

export function showAlerts({ alerts }) {
  byId("alerts").hidden = !alerts?.count;
  if (!alerts?.count) return;
  const { count, more, newest } = alerts;
  const all = more ? `over ${whole(count)}, of which only so many are marked` : whole(count);
  setText(
    byId("alerts-shown"),
    count > newest.length ? `the newest ${newest.length} of ${all}` : counted(count, "alert"),
  );
  const ids = newest.map(({ key, window_start, alert }) =>
    JSON.stringify([key, window_start, alert]),
  );
  reconcile(byId("alerts-body"), ids, (id) => alertRow(JSON.parse(id)[0])).forEach((row, place) => {
    const { alert, chance: level, now } = newest[place];
    const { window_start: start, window_end: end } = now ?? newest[place];
    const [, expression, when, figure] = row.children;
    fill(expression, userText(alert));
    const history = element("div", { className: "outcome" }, outcome(newest[place]));
    fill(when, start && period(Date.parse(start), Date.parse(end)), history);
    setText(figure, chance(now?.chance ?? level));
  });
}

/** Says so if an alert was raised before its window was finished, or if its chance has changed. */
function outcome({ pane, chance: level, now }) {
  const raised = `raised ${pane === "early" ? "early " : ""}at ${chance(level)}`;
  if (now?.chance == null) return pane === "early" ? raised : "";
  if (pane !== "early" && chance(now.chance) === chance(level)) return "";
  return `${raised}; ${now.pane === "early" ? "so far" : "ended at"} ${chance(now.chance)}`;
}

function alertRow(key) {
  const onclick = () => changeView({ keys: [key] });
  const button = element("button", { type: "button", className: "link", onclick }, userText(key));
  const cells = [element("td"), element("td", { className: "quiet" }), element("td")];
  return element("tr", {}, element("th", { scope: "row" }, button), ...cells);
}
