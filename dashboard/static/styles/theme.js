// Light or dark: the system's choice, until the user makes their own.

import { byId } from "../text/dom.js";

const STORED_AS = "probstream-theme";
const root = document.documentElement;
const systemDark = matchMedia("(prefers-color-scheme: dark)");
const systemTheme = () => (systemDark.matches ? "dark" : "light");
const otherTheme = () => (root.dataset.theme === "dark" ? "light" : "dark");
const colours = new Map();

export function startTheme(onChange) {
  const apply = (theme) => {
    root.dataset.theme = theme ?? systemTheme();
    byId("theme").textContent = otherTheme() === "dark" ? "Dark" : "Light";
    byId("theme").ariaLabel = `Switch to the ${otherTheme()} theme`;
    colours.clear();
    onChange();
  };
  byId("theme").onclick = () => {
    const theme = otherTheme();
    withStorage((storage) =>
      theme === systemTheme() ? storage.removeItem(STORED_AS) : storage.setItem(STORED_AS, theme),
    );
    apply(theme);
  };
  systemDark.onchange = () => apply(withStorage((storage) => storage.getItem(STORED_AS)));
  systemDark.onchange();
}

/** Calls `use` with localStorage, and ignores the error of a browser that blocks site data. */
function withStorage(use) {
  try {
    return use(localStorage);
  } catch {
    return null;
  }
}

/** A colour of theme.css, such as `accent`, in the plain form that the chart library reads. */
export function colour(name, opacity = 1) {
  if (!colours.has(name)) {
    root.style.color = `var(--${name})`;
    colours.set(name, getComputedStyle(root).color.match(/\d+/g).slice(0, 3));
  }
  return `rgba(${colours.get(name)},${opacity})`;
}
