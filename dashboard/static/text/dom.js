// Building the page. Text only ever enters it as text nodes, so no key or label becomes markup.

export const byId = (id) => document.getElementById(id);

/** An element with the given properties. Children are nodes or text; false and null are left out. */
export function element(tag, properties = {}, ...children) {
  return fill(Object.assign(document.createElement(tag), properties), ...children);
}

export function fill(node, ...children) {
  node.replaceChildren(...children.filter((child) => child !== false && child != null));
  return node;
}

/** Sets a node's text only if it differs, which keeps the selection and spares screen readers. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** A key or a label, wrapped to fit, and isolated so that right-to-left text reorders nothing. */
export function userText(text) {
  if (text === null || text === "") {
    return element("bdi", { className: "clip unnamed" }, text === null ? "no key" : "empty");
  }
  return element("bdi", { className: "clip" }, text);
}

/** A legend dot in the colour of the chart line with this number. */
export function dot(line) {
  const mark = element("i", { className: "dot" });
  mark.style.setProperty("--colour", `var(--line-${line})`);
  return mark;
}

const identities = new WeakMap();

/**
 * Gives `parent` one child for each of `ids`, in order, and returns them. A child whose id
 * stays is kept, and so is the focus inside it.
 */
export function reconcile(parent, ids, create) {
  const focused = document.activeElement;
  const old = new Map([...parent.children].map((child) => [identities.get(child), child]));
  const children = ids.map((id) => old.get(id) ?? create(id));
  const kept = new Set(children);
  for (const child of old.values()) if (!kept.has(child)) child.remove();
  children.forEach((child, place) => {
    identities.set(child, ids[place]);
    if (parent.children[place] !== child) parent.insertBefore(child, parent.children[place]);
  });
  if (parent.contains(focused)) focused.focus({ preventScroll: true });
  return children;
}
