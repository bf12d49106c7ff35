// What the user has chosen to see. It lives in the URL alone, so any view can be shared.

const SETTINGS = ["last", "from", "to", "every", "timezone", "merge", "sort", "search", "find"];
const EVERYTHING = [...SETTINGS, "keys", "labels"];
const TYPING_MS = 250;

/** The most lines on a chart: theme.css has this many colours, and `split` has this limit. */
export const MAX_LINES = 6;

export function currentView() {
  const query = new URLSearchParams(location.search);
  const view = Object.fromEntries(SETTINGS.map((name) => [name, query.get(name)]));
  view.keys = [...new Set(query.getAll("key")), ...(query.has("null_key") ? [null] : [])];
  view.labels = [...new Set(query.getAll("label"))];
  view.split = !view.merge && view.keys.length > 1 && view.keys.length <= MAX_LINES;
  return view;
}

/** The named settings of a view as a query string. The API takes the same names as the page. */
export function queryOf(view, names) {
  const query = new URLSearchParams();
  for (const name of names) {
    if (name === "keys") {
      for (const key of view.keys)
        query.append(...(key === null ? ["null_key", true] : ["key", key]));
    } else if (name === "labels") {
      for (const label of view.labels) query.append("label", label);
    } else if (view[name]) query.set(name, view[name]);
  }
  return query.toString().replaceAll("%3A", ":");
}

/** Updates the view, and returns whether it changed. `replace` adds no entry to the history. */
export function changeView(changes, { replace = false } = {}) {
  const query = queryOf({ ...currentView(), ...changes }, EVERYTHING);
  if (query === queryOf(currentView(), EVERYTHING)) return false;
  history[replace ? "replaceState" : "pushState"](
    null,
    "",
    query ? `?${query}` : location.pathname,
  );
  dispatchEvent(new PopStateEvent("popstate"));
  return true;
}

export function resetView() {
  const settings = Object.fromEntries(SETTINGS.map((name) => [name, null]));
  changeView({ ...settings, keys: [], labels: [] });
}

/** Makes a text field change that setting, once the typing pauses. */
export function searchWith(field, name) {
  let typing;
  field.oninput = ({ target: { value } }) => {
    clearTimeout(typing);
    typing = setTimeout(() => changeView({ [name]: value }, { replace: true }), TYPING_MS);
  };
}

export function toggleKey(key) {
  const { keys } = currentView();
  changeView({ keys: keys.includes(key) ? keys.filter((other) => other !== key) : [...keys, key] });
}

export const onViewChange = (listener) => addEventListener("popstate", listener);
