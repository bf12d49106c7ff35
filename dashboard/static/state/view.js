// What the user has chosen to see. It lives in the URL alone, so any view can be shared.

const SETTINGS = [
  ...["last", "from", "to", "every", "timezone"],
  ...["merge", "sort", "search", "find", "by", "against"],
];
const EVERYTHING = [...SETTINGS, "keys", "labels", "where"];
const TYPING_MS = 250;

/** The most lines on a chart: theme.css has this many colours, and `split` has this limit. */
export const MAX_LINES = 6;

export function currentView() {
  const query = new URLSearchParams(location.search);
  const view = Object.fromEntries(SETTINGS.map((name) => [name, query.get(name)]));
  view.keys = [...new Set(query.getAll("key")), ...(query.has("null_key") ? [null] : [])];
  view.labels = [...new Set(query.getAll("label"))];
  view.where = [...new Set(query.getAll("where"))];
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
    } else if (name === "where") {
      for (const condition of view.where ?? []) query.append("where", condition);
    } else if (view[name]) query.set(name, view[name]);
  }
  return query.toString().replaceAll("%3A", ":");
}

/**
 * Updates the view, and returns whether it changed. `replace` adds no entry to the history, and
 * `state` is kept with the entry.
 */
export function changeView(changes, { replace = false, state = null } = {}) {
  const query = queryOf({ ...currentView(), ...changes }, EVERYTHING);
  if (query === queryOf(currentView(), EVERYTHING)) return false;
  history[replace ? "replaceState" : "pushState"](
    state,
    "",
    query ? `?${query}` : location.pathname,
  );
  dispatchEvent(new PopStateEvent("popstate"));
  return true;
}

export function resetView() {
  const settings = Object.fromEntries(SETTINGS.map((name) => [name, null]));
  changeView({ ...settings, keys: [], labels: [], where: [] });
}

/**
 * Binds a text field to that setting, which changes once the typing pauses. A search takes one
 * entry of the history, however often it is refined, so that Back undoes it.
 */
export function searchWith(field, name) {
  let typing = null;
  const search = () => {
    typing = null;
    const state = field.value ? { searched: name } : null;
    const replace = Boolean(state) && history.state?.searched === name;
    changeView({ [name]: field.value }, { replace, state });
  };
  field.oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(search, TYPING_MS);
  };
  // Only the browser's own Back and Forward are trusted events. They overrule what is being typed.
  const show = ({ isTrusted }) => {
    if (typing && !isTrusted) return;
    clearTimeout(typing);
    typing = null;
    const text = currentView()[name] ?? "";
    if (field.value !== text) field.value = text;
  };
  onViewChange(show);
  show({});
}

export function toggleKey(key) {
  const { keys } = currentView();
  changeView({ keys: keys.includes(key) ? keys.filter((other) => other !== key) : [...keys, key] });
}

export const onViewChange = (listener) => addEventListener("popstate", listener);
