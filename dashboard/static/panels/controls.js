// The bar that chooses range, step and keys.

import { seriesQuery } from "../state/feed.js";
import { MAX_LINES, changeView, currentView, toggleKey } from "../state/view.js";
import { byId, dot, element, fill, reconcile, setText, userText } from "../text/dom.js";
import {
  fromWall,
  iso,
  millis,
  nearestEdge,
  nearestMidnight,
  period,
  spell,
  toWall,
} from "../text/time.js";
import { zoneNames } from "../text/zones.js";

/**
 * The range on the page: `from`, `to` and `step` in milliseconds, the step's name `every`, and
 * whether steps are `local`.
 */
let shown = false;
/** The range that the store holds. */
let stored = null;

export function startControls() {
  byId("earlier").onclick = () => pan(-1);
  byId("later").onclick = () => pan(1);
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
  // The bar stays on top, and must not cover what the keyboard scrolls to, however it wraps.
  new ResizeObserver(([{ target }]) => {
    document.documentElement.style.scrollPaddingTop = `${target.offsetHeight + 16}px`;
  }).observe(byId("controls"));
}

/** Zooms to a range. Its ends move to the nearest steps, so that no step is cut. */
export function zoomTo(from, to) {
  const snap = shown.local ? nearestMidnight : (time) => Math.round(time / shown.step) * shown.step;
  const end = Math.max(snap(to), snap(snap(from) + (shown.local ? millis("1d") : shown.step)));
  return changeView({ from: iso(snap(from)), to: iso(end), last: null, every: null });
}

/** Moves the range by half its steps, and keeps the step. At the newest window, it follows. */
function pan(direction) {
  if (!shown || (direction > 0 ? shown.to >= stored.to : shown.from <= stored.from)) return;
  const steps = Math.max(1, Math.round((shown.to - shown.from) / shown.step));
  const edge = (time, by) => nearestEdge(time + by * shown.step, shown.every, shown.local);
  const from = Math.max(edge(shown.from, direction * Math.ceil(steps / 2)), stored.from);
  const to = edge(from, steps);
  if (to >= stored.to) changeView({ last: spell(steps * shown.step), from: null, to: null });
  else changeView({ last: null, from: iso(from), to: iso(to) });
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
  /** The instants that the fields were filled with. A field's text alone may stand for two. */
  let filled = [];
  const inSeconds = (time) => Math.floor(toWall(time) / 1000) * 1000;
  byId("range").onclick = () => {
    filled = [(shown || stored).from, (shown || stored).to];
    [from.valueAsNumber, to.valueAsNumber] = filled.map(inSeconds);
  };
  form.onsubmit = (event) => {
    event.preventDefault();
    const [start, end] = [from, to].map(({ valueAsNumber: wall }, side) =>
      iso(wall === inSeconds(filled[side]) ? filled[side] : fromWall(wall, filled[side])),
    );
    changeView({ from: start, to: end, last: null });
    close();
  };
  menu.addEventListener("keydown", ({ key }) => key === "Escape" && close());
  addEventListener("pointerdown", ({ target }) => (menu.open &&= menu.contains(target)));
}

function startZones() {
  fill(byId("zone"), ...zoneNames().map((zone) => new Option(zone.replaceAll("_", " "), zone)));
  byId("zone").onchange = ({ target: { value } }) =>
    changeView({ timezone: value === "UTC" ? null : value });
}

export function showControls({ status, outage, series: { answer } }) {
  byId("controls").hidden = !status || status.empty;
  if (byId("controls").hidden) return;
  const view = currentView();
  byId("download").href = `api/spreadsheet.csv?${seriesQuery(view)}`;
  byId("download").hidden = !answer?.total || Boolean(outage);
  byId("time-controls").hidden = !status.first;
  if (status.first) showTime(view, status, answer);
  byId("key-controls").hidden = !view.keys.length && byId("keys").hidden;
  showKeys(view, Boolean(status.first));
}

function showTime(view, status, answer) {
  stored = { from: Date.parse(status.first), to: Date.parse(status.last) };
  shown = answer?.from !== answer?.to && {
    from: Date.parse(answer.from),
    to: Date.parse(answer.to),
    step: millis(answer.every),
    every: answer.every,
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

/** Shows the chosen keys. Without windows (`timed`) they have no lines, and are always merged. */
function showKeys({ keys, split, merge }, timed) {
  setText(byId("choose-keys"), keys.length ? "Keys…" : "All keys");
  reconcile(byId("chips"), keys, chip).forEach((button, line) => {
    fill(button, timed && split && dot(line), userText(keys[line]));
  });
  byId("merge-choice").hidden = !timed || keys.length < 2 || keys.length > MAX_LINES;
  byId("too-many").hidden = !timed || keys.length <= MAX_LINES;
  setText(byId("too-many"), `Merged into one line: at most ${MAX_LINES} keys can be compared.`);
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
