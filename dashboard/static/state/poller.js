// The routes that the page asks only after its first view is drawn, since they read every key.

import { get } from "./feed.js";
import { queryOf } from "./view.js";

const LEAST_PAUSE_MS = 2000;
/** A route is left alone for this many times as long as its last answer took. */
const PATIENCE = 4;

/** A query string for the range of the charts, their keys, and the other `names` of the view. */
export function besideCharts({ view, series: { answer } }, ...names) {
  const { last, every } = answer ?? view;
  const asked = { ...view, last, every, timezone: view.timezone || "UTC" };
  return queryOf(asked, ["last", "from", "to", "every", "timezone", "keys", "where", ...names]);
}

/** Keeps one route's answer fresh, and calls `show` with `{answer}`, `{failure}` or `{loading}`. */
export class Poller {
  #query = null;
  #revision;
  #due = 0;
  #request;

  constructor(path, show) {
    Object.assign(this, { path, show });
  }

  /** Asks at once if the query is new, or after a pause if the revision is. Null asks nothing. */
  async refresh(query, revision) {
    if (query !== this.#query) {
      this.#request?.abort();
      this.#query = query;
      this.show({ loading: query !== null });
    } else if (revision === this.#revision || performance.now() < this.#due) return;
    if (query === null) return;

    const [{ signal }, started] = [(this.#request = new AbortController()), performance.now()];
    [this.#revision, this.#due] = [revision, Infinity];
    const result = await get(`${this.path}?${query}`, signal).then(
      (answer) => ({ answer }),
      ({ message }) => ({ failure: message }),
    );
    if (signal.aborted) return;
    const now = performance.now();
    this.#due = now + Math.max(LEAST_PAUSE_MS, PATIENCE * (now - started));
    if (result.failure) this.#revision = undefined;
    this.show(result);
  }
}
