// The bar that chooses range, step and keys.

import { seriesQuery } from "../state/feed.js";
import { MAX_LINES, changeView, currentView, toggleKey } from "../state/view.js";
import { byId, dot, element, fill, reconcile, setText, userText } from "../text/dom.js";
import { fromWall, iso, millis, nearestMidnight, period, spell, toWall } from "../text/time.js";

/** The range on the page, in milliseconds: `from`, `to`, `step`, and whether steps are `local`. */
let shown = false;
/** The range that the store holds. */
let stored = null;

export function startControls() {
  byId("earlier").onclick = () => moveEnds(-1 / 2, -1 / 2);
  byId("later").onclick = () => moveEnds(1 / 2, 1 / 2);
  byId("zoom-in").onclick = () => moveEnds(1 / 4, -1 / 4);
  byId("zoom-out").onclick = () => moveEnds(-1 / 2, 1 / 2);
  byId("step").onchange = ({ target }) => changeView({ every: target.value });
  byId("merge").onchange = ({ target }) => changeView({ merge: target.checked });
  byId("choose-keys").onclick = () => {
    byId("keys").scrollIntoView();
    byId("search").focus();
  };
  startCustomRange();
  startZones();
}

/** Zooms to a range. Its ends move to the nearest steps, so that no step is cut. */
export function zoomTo(from, to) {
  const snap = shown.local ? nearestMidnight : (time) => Math.round(time / shown.step) * shown.step;
  const end = Math.max(snap(to), snap(snap(from) + (shown.local ? millis("1d") : shown.step)));
  return changeView({ from: iso(snap(from)), to: iso(end), last: null, every: null });
}

/** Moves each end by a share of the range. A range that reaches the newest window follows it. */
function moveEnds(fromShare, toShare) {
  if (!shown) return;
  const length = Math.max(shown.to - shown.from, 2 * shown.step);
  const [from, to] = [shown.from + fromShare * length, shown.to + toShare * length];
  if (to - from >= stored.to - stored.from) return showLast("all");
  if (to >= stored.to) return showLast(spell(Math.ceil((to - from) / shown.step) * shown.step));
  const overshoot = Math.max(0, stored.from - from);
  zoomTo(from + overshoot, to + overshoot);
}

const showLast = (last) => changeView({ last, from: null, to: null, every: null });

function startCustomRange() {
  const [menu, form] = [byId("custom"), byId("custom-form")];
  const { from, to } = form.elements;
  const close = () => {
    menu.open = false;
    byId("range").focus();
  };
  byId("range").onclick = () => {
    const written = (time) => iso(toWall(time)).slice(0, 19);
    if (shown) [from.value, to.value] = [shown.from, shown.to].map(written);
  };
  form.onsubmit = (event) => {
    event.preventDefault();
    const [start, end] = [from, to].map((field) => iso(fromWall(field.valueAsNumber)));
    changeView({ from: start, to: end, last: null, every: null });
    close();
  };
  menu.addEventListener("keydown", ({ key }) => key === "Escape" && close());
  addEventListener("pointerdown", ({ target }) => (menu.open &&= menu.contains(target)));
}

/** Fills the menu of time zones, with UTC and the browser's own zone first. */
function startZones() {
  const own = new Intl.DateTimeFormat().resolvedOptions().timeZone;
  const zones = new Set(["UTC", own ?? "UTC", ...Intl.supportedValuesOf("timeZone")]);
  fill(byId("zone"), ...[...zones].map((zone) => new Option(zone.replaceAll("_", " "), zone)));
  byId("zone").onchange = ({ target: { value } }) =>
    changeView({ timezone: value === "UTC" ? null : value });
}

export function showControls({ status, outage, series: { answer } }) {
  byId("controls").hidden = !status || status.empty;
  if (byId("controls").hidden) return;
  const view = currentView();
  byId("download").href = `api/series.csv?${seriesQuery(view)}`;
  byId("download").hidden = !answer?.total || Boolean(outage);
  byId("time-controls").hidden = !status.first;
  if (status.first) showTime(view, status, answer);
  byId("key-controls").hidden = !view.keys.length && byId("keys").hidden;
  showKeys(view);
}

function showTime(view, status, answer) {
  stored = { from: Date.parse(status.first), to: Date.parse(status.last) };
  shown = answer?.from !== answer?.to && {
    from: Date.parse(answer.from),
    to: Date.parse(answer.to),
    step: millis(answer.every),
    local: answer.calendar,
  };
  setText(byId("range"), shown ? period(shown.from, shown.to, shown.step) : "Choose a range");
  const chosen = view.last ?? (view.from || view.to ? null : answer?.last);
  reconcile(byId("presets"), status.ranges, preset).forEach((button, place) => {
    button.ariaPressed = status.ranges[place] === chosen;
  });
  const steps = new Set(["", ...status.steps, view.every ?? ""]);
  const [auto] = reconcile(byId("step"), [...steps], (step) => new Option(step, step));
  setText(auto, answer && !view.every ? `Auto (${answer.every})` : "Auto");
  byId("step").value = view.every ?? "";
  const [menu, zone] = [byId("zone"), view.timezone || "UTC"];
  if (![...menu.options].some(({ value }) => value === zone)) menu.add(new Option(zone, zone));
  menu.value = zone;
}

function preset(last) {
  const [name, title] = last === "all" ? ["All", "The whole store"] : [last, `The newest ${last}`];
  return element("button", { type: "button", title, onclick: () => showLast(last) }, name);
}

function showKeys({ keys, split, merge }) {
  setText(byId("choose-keys"), keys.length ? "Keys…" : "All keys");
  reconcile(byId("chips"), keys, chip).forEach((button, line) => {
    fill(button, split && dot(line), userText(keys[line]));
  });
  byId("merge-choice").hidden = keys.length < 2 || keys.length > MAX_LINES;
  byId("merge").checked = Boolean(merge);
}

function chip(key) {
  const onclick = () => {
    toggleKey(key);
    byId("choose-keys").focus();
  };
  const ariaLabel = `Remove ${key ?? "no key"}`;
  return element("button", { type: "button", className: "chip", ariaLabel, onclick });
}
