// The top line: which store this is, and when data last arrived.

import { byId, setText } from "../text/dom.js";
import { ago, millis, period } from "../text/time.js";

export function showMasthead({ status, outage }) {
  const [state, words] = outage ? ["lost", "Disconnected"] : status ? freshness(status) : [];
  if (state) byId("freshness").dataset.state = state;
  setText(byId("freshness"), words ?? "");
  if (!status) return;
  document.title = `${status.store} · probstream`;
  setText(byId("store"), status.store);
  setText(byId("windows"), status.windows ? describe(status.windows) : "");
}

/** Says which times the store holds, for a view that has found nothing. */
export function holdings({ first, last, dropped }) {
  if (!first) return "";
  const older = dropped ? " Older windows were dropped by --retain." : "";
  return `The store holds ${period(Date.parse(first), Date.parse(last))}.${older}`;
}

/** Describes the age of the last write. A stream is live until it misses more than one window. */
function freshness({ empty, age, windows }) {
  if (empty) return ["quiet", "Waiting for data"];
  const beat = windows.slide ?? windows.size ?? windows.gap;
  const live = beat && age < Math.min(2 * millis(beat) + 10_000, 600_000) / 1000;
  return [live ? "live" : "quiet", `Data arrived ${ago(age)}`];
}

function describe({ size, slide, gap }) {
  if (gap) return `sessions with a gap of ${gap}`;
  if (slide) return `${size} windows, sliding by ${slide}`;
  return size ? `${size} windows` : "one window";
}
