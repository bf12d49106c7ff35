// What needs attention: open episodes, silent keys, and keys whose probabilities are off.

import { Poller, besideCharts } from "../state/poller.js";
import { changeView } from "../state/view.js";
import { byId, element, fill, reconcile, setText, userText } from "../text/dom.js";
import { amount, counted, value } from "../text/format.js";
import { iso, millis, period } from "../text/time.js";

/** How many findings of each kind are listed until the user asks for all. */
const FIRST = 3;

const poller = new Poller("api/attention", (result) => show((latest = result)));
let latest = {};
let expanded = false;
/** The charts' answer, whose range a click keeps if the finding lies in it. */
let charted = null;

export function startAttention() {
  byId("attention-all").onclick = () => {
    expanded = !expanded;
    show(latest);
  };
}

export function followAttention(state) {
  charted = state.series.answer;
  // A watcher's writes do not change the store's revision, so the clock stands in for it.
  poller.refresh(state.status.empty ? null : besideCharts(state), Date.now());
}

function show({ answer, failure, loading }) {
  byId("attention").ariaBusy = Boolean(loading);
  if (loading) return;
  const kinds = answer
    ? [
        [answer.episodes, episode, "open episode"],
        [answer.silent, silent, "silent key"],
        [answer.off, off, "miscalibrated key"],
      ].filter(([{ count }]) => count)
    : [];
  const notes = answer?.notes ?? (failure && charted ? [`cannot check: ${failure}`] : []);
  byId("attention").hidden = !kinds.length && !notes.length;
  const counts = kinds.map(([{ count }, , noun]) => counted(count, noun));
  setText(byId("attention-about"), [...counts, ...notes].join("; "));
  byId("attention-all").hidden = kinds.every(([{ count }]) => count <= FIRST);
  setText(byId("attention-all"), expanded ? "Show fewer" : "Show more");

  const findings = kinds.flatMap(([{ rows }, describe]) =>
    rows.slice(0, expanded ? undefined : FIRST).map(describe),
  );
  const ids = findings.map(({ kind, rule, view, since }) =>
    JSON.stringify([kind, rule, view, since]),
  );
  const create = () => element("li", {}, element("button", { type: "button" }));
  reconcile(byId("attention-list"), ids, create).forEach(({ firstChild: button }, place) => {
    const { kind, name, words, view, since } = findings[place];
    button.onclick = () => changeView({ where: [], ...view, ...rangeAround(since) });
    const text = `${kind}${name.textContent}${words}`;
    // Replacing the children under a pressed pointer would lose the click.
    if (button.textContent === text) return;
    const badge = element("span", { className: `badge ${kind.toLowerCase()}` }, kind);
    fill(button, badge, name, element("span", { className: "quiet" }, words));
  });
}

/** An instant, as the one end of a range that has no length. */
const moment = (text) => period(Date.parse(text), Date.parse(text)).replace(/ – \S+/, "");

function episode({ rule, key, value: figure, since, keys, where }) {
  const isOfAll = key === null && !keys.includes(null) && !where.length;
  const name = isOfAll
    ? element("bdi", {}, keys.length ? counted(keys.length, "key") : "All keys")
    : userText(key);
  const found = { name, rule, since, view: { keys, where } };
  if (rule === "silent") return { ...silent({ key, since }), ...found };
  const words = `${rule} since ${moment(since)}, when it was ${value(figure)}`;
  return { ...found, kind: "Firing", words };
}

function silent({ key, since }) {
  const words = `no window since ${moment(since)}`;
  return { kind: "Silent", name: userText(key), words, since, view: { keys: [key] } };
}

function off({ key, text, observed, expected }) {
  const words = `${text} occurred ${counted(observed, "time")} where ${amount(expected)} were expected`;
  return { kind: "Miscalibrated", name: userText(key), words, view: { keys: [key] } };
}

/** No change if the charts' range holds the instant, or else a range as long around it. */
function rangeAround(since) {
  if (!since || !charted?.from) return {};
  const [at, from, to] = [since, charted.from, charted.to].map(Date.parse);
  if (from < at && at < to) return {};
  const step = millis(charted.every);
  const half = Math.max(1, Math.round((to - from) / 2 / step)) * step;
  return { from: iso(at - half), to: iso(at + half), last: null };
}
