// Keeps the page's data in step with the store and the view, asking only for what changed.

import { currentView, onViewChange, queryOf } from "./view.js";

const POLL_MS = 1000;
/** The timeout of every request, so that the page does not look live while the server hangs. */
const SILENCE_MS = 30_000;
const RANGE = ["last", "from", "to", "every", "timezone"];

/** A query string that always has a zone, so that the server offers calendar weeks and months. */
const ask = (view, names) => queryOf({ ...view, timezone: view.timezone || "UTC" }, names);

export const seriesQuery = (view) => ask(view, [...RANGE, "keys", "where", "split", "labels"]);

/** The view with the range that the charts got, which the server may have chosen. */
function withRangeOf(series, view) {
  if (series?.from === series?.to) return view;
  return { ...view, from: series.from, to: series.to, last: null, every: null };
}

const keysQuery = (view, series) => ask(withRangeOf(series, view), [...RANGE, "where", "search"]);

const valuesQuery = (view) =>
  ask({ ...view, search: view.find }, [...RANGE, "keys", "where", "split", "search"]);

/** A request that the server refused (4xx). Unlike an outage, asking again would not help. */
export class Refusal extends Error {}

/** Fetches an answer of the API. Throws a `Refusal`, or an Error that describes the outage. */
export async function get(path, signal) {
  const timeout = AbortSignal.timeout(SILENCE_MS);
  const fail = () => {
    const how = timeout.aborted ? `has not answered for ${SILENCE_MS / 1000} s` : "does not answer";
    throw new Error(`the dashboard's server ${how}`);
  };
  const either = signal ? AbortSignal.any([signal, timeout]) : timeout;
  const response = await fetch(path, { signal: either }).catch(fail);
  if (response.ok) return response.json().catch(fail);
  const { error } = await response.json().catch(() => ({ error: response.statusText }));
  throw response.status < 500 ? new Refusal(error) : new Error(error);
}

/** One endpoint's latest answer or refusal, and what it was asked. */
class Resource {
  answer = null;
  refusal = null;

  constructor(path) {
    this.path = path;
  }

  async refresh(query, revision, signal) {
    if (query === this.query && revision === this.revision) return;
    const cursor = query === this.query && this.answer?.cursor;
    try {
      const since = cursor ? `&since=${encodeURIComponent(cursor)}` : "";
      const answer = await get(`${this.path}?${query}${since}`, signal);
      this.answer = answer.replaces ? patched(this.answer, answer) : answer;
      this.refusal = null;
    } catch (failure) {
      if (!(failure instanceof Refusal)) throw failure;
      this.answer = null;
      this.refusal = failure.message;
    }
    Object.assign(this, { query, revision });
  }
}

function patched(old, update) {
  const replaced = new Set(update.replaces);
  const kept = old.rows.filter((row) => !replaced.has(row.from));
  const rows = [...kept, ...update.rows];
  rows.sort((a, b) => Date.parse(a.from) - Date.parse(b.from));
  return { ...update, rows };
}

/** Searches the view for values. If it has none, `elsewhere` lists those of the whole store. */
async function findValues(values, everywhere, view, revision, signal) {
  await values.refresh(valuesQuery(view), revision, signal);
  if (values.answer?.rows.length !== 0) return;
  // Merging the whole store is costly, so it is done once for each search, and not for each write.
  const query = ask({ last: "all", search: view.find }, [...RANGE, "search"]);
  await everywhere.refresh(query, "any revision", signal);
  values.answer.elsewhere = everywhere.answer?.rows;
}

/** Polls the server for as long as the page is open, and calls `show` after each answer. */
export async function follow(show) {
  const series = new Resource("api/series");
  const keys = new Resource("api/keys");
  const values = new Resource("api/values");
  const everywhere = new Resource("api/values");
  const state = { status: null, outage: null, loading: true, series, keys, values };
  let turn;
  onViewChange(() => {
    turn.abort();
    show(Object.assign(state, { loading: true }));
  });
  document.addEventListener("visibilitychange", () => document.hidden || turn.abort());

  for (;;) {
    turn = new AbortController();
    const { signal } = turn;
    const view = currentView();
    try {
      state.status = await get(`api/status?${ask(view, ["timezone"])}`, signal);
      if (!state.status.empty) {
        if (state.loading) show(state);
        await series.refresh(seriesQuery(view), state.status.revision, signal);
        if (view.find) await findValues(values, everywhere, view, state.status.revision, signal);
        // The server works on the table while the browser draws the charts.
        const table = keys.refresh(keysQuery(view, series.answer), state.status.revision, signal);
        show(Object.assign(state, { view }));
        await table;
      }
      state.outage = null;
    } catch (failure) {
      if (!signal.aborted) state.outage = failure.message;
    }
    if (signal.aborted) continue;
    show(Object.assign(state, { loading: false }));
    await pause(signal);
  }
}

/** Waits until the next poll is due or `signal` aborts. A hidden tab waits for the signal. */
function pause(signal) {
  return new Promise((resume) => {
    signal.addEventListener("abort", resume);
    setTimeout(() => document.hidden || resume(), POLL_MS);
  });
}
