// One chart: Plotly draws it, and the page adds a cursor that a pointer or the arrow keys move.
//
// Plotly reads tags and templates in the text that it is given, so it is given only numbers and
// times. Keys and labels appear in the page's own legends and tooltip.

import { colour } from "../styles/theme.js";
import { byId, element, fill } from "../text/dom.js";

// The library is large. It loads beside the first requests, and the figures do not wait for it.
const library = new Promise((resolve) => {
  if (window.Plotly) resolve(window.Plotly);
  byId("library").onload = () => resolve(window.Plotly);
});
const CONFIG = {
  displayModeBar: false,
  doubleClick: false,
  showTips: false,
  showAxisDragHandles: false,
};
const MOVES = {
  ArrowLeft: -1,
  ArrowRight: 1,
  PageUp: -10,
  PageDown: 10,
  Home: -Infinity,
  End: Infinity,
};
const touchScreen = matchMedia("(pointer: coarse)");

/** The plot whose tooltip is open. */
let pointedAt = null;

export class Plot {
  #canvas = element("div", { className: "canvas", ariaHidden: true });
  #cursor = element("div", { className: "cursor", hidden: true });
  #figure = null;
  #painted = {};
  #listening = false;
  #dragging = false;
  /** The cursor's place on the x axis, so that it stays on its step when data arrives. */
  #at = null;

  /**
   * `onZoom` is called with a range that was dragged out or entered, and returns whether a new
   * figure will follow. `onPoint` is called with the cell under the cursor.
   */
  constructor(name, { onZoom, onPoint } = {}) {
    Object.assign(this, { onZoom, onPoint });
    const ariaLabel = `${name} chart. The arrow keys read it${onZoom ? ", Enter zooms in" : ""}.`;
    const properties = { className: "plot", tabIndex: 0, role: "application", ariaLabel };
    this.node = element("div", properties, this.#canvas, this.#cursor);
    this.node.onpointermove = (event) => this.#pointAt(this.#xOf(event.clientX));
    this.node.onpointerleave = ({ pointerType }) => pointerType === "touch" || this.#pointAt(null);
    this.node.onblur = () => this.#pointAt(null);
    this.node.onkeydown = (event) => this.#press(event);
    this.node.onpointerdown = (event) => this.#hold(event);
    addEventListener("scroll", () => pointedAt === this && this.#pointAt(this.#at));
    new ResizeObserver(() => this.#paint()).observe(this.node);
  }

  /**
   * Draws a figure.
   *
   * `figure` has Plotly's `traces` and `layout`, the `range` of x as numbers, the `cells` that the
   * cursor stops at (each with `from` and `to`, in order), and `describe(cell)` for the tooltip.
   * It may have `ticks(range, most)`, to place and label the ticks of the x axis.
   */
  draw(figure) {
    this.#figure = figure;
    return this.#paint();
  }

  /** Shades a cell, or none. */
  mark(cell) {
    const area = cell && this.#area();
    this.#cursor.hidden = !area;
    if (!area) return;
    const frame = this.node.getBoundingClientRect();
    const [low, high] = this.#figure.range;
    const pixels = area.width / (high - low);
    Object.assign(this.#cursor.style, {
      left: `${area.left - frame.left + (cell.from - low) * pixels}px`,
      width: `${(cell.to - cell.from) * pixels}px`,
      top: `${area.top - frame.top}px`,
      height: `${area.height}px`,
    });
  }

  async #paint() {
    const Plotly = await library;
    const { clientWidth: width, clientHeight: height } = this.node;
    if (!this.#figure || !width || this.#dragging) return;
    const { traces, layout } = this.#figure;
    const shape = `${width}x${height}`;
    if (this.#painted.figure === this.#figure && this.#painted.shape === shape) return;
    this.#painted = { figure: this.#figure, shape };
    // A drag changes the layout that Plotly was given, so it gets a copy.
    const styled = this.#styled(structuredClone(layout), width);
    await Plotly.react(this.#canvas, traces, { ...styled, width, height }, CONFIG);
    if (!this.#listening) this.#canvas.on("plotly_relayout", (change) => this.#zoomed(change));
    this.#listening = true;
    if (pointedAt === this) this.#pointAt(this.#at);
  }

  #styled({ xaxis, yaxis, ...layout }, width) {
    // On a touch screen a drag must scroll the page; the buttons zoom there.
    const zooms = Boolean(this.onZoom) && !touchScreen.matches;
    const axis = { gridcolor: colour("grid"), zerolinecolor: colour("edge") };
    const nticks = Math.max(4, Math.round(width / 70));
    const ticks = { tickangle: 0, nticks, ...this.#figure.ticks?.(this.#figure.range, nticks - 1) };
    return {
      margin: { l: 46, r: 14, t: 6, b: 22, pad: 4 },
      font: { family: getComputedStyle(this.node).fontFamily, size: 11, color: colour("quiet") },
      paper_bgcolor: colour("card"),
      plot_bgcolor: colour("card"),
      showlegend: false,
      hovermode: false,
      dragmode: zooms && "zoom",
      xaxis: { ...axis, ...ticks, showgrid: false, zeroline: false, fixedrange: !zooms, ...xaxis },
      yaxis: {
        ...axis,
        fixedrange: true,
        automargin: true,
        nticks: 5,
        separatethousands: true,
        ...yaxis,
      },
      ...layout,
    };
  }

  #zoomed(change) {
    const ends = [change["xaxis.range[0]"], change["xaxis.range[1]"]];
    if (ends[0] != null && !this.onZoom(...ends)) this.draw({ ...this.#figure });
  }

  /** Postpones drawing during a drag, since drawing new data would end the drag. */
  #hold(event) {
    this.#pointAt(this.#xOf(event.clientX));
    this.#dragging = true;
    const held = new AbortController();
    const release = () => {
      held.abort();
      this.#dragging = false;
      setTimeout(() => this.#paint());
    };
    for (const end of ["pointerup", "pointercancel"]) addEventListener(end, release, held);
  }

  #press(event) {
    const cells = this.#figure.cells;
    const cell = this.#cellAt(this.#at);
    if (event.key === "Escape") return this.#pointAt(null);
    if (event.key === "Enter" && cell) return this.onZoom?.(cell.from, cell.to);
    if (!(event.key in MOVES) || event.altKey || event.metaKey || !cells.length) return;
    event.preventDefault();
    const place = (cell ? cells.indexOf(cell) : cells.length) + MOVES[event.key];
    const { from, to } = cells[Math.max(0, Math.min(cells.length - 1, place))];
    this.#pointAt((from + to) / 2);
  }

  #pointAt(x) {
    if (x === null && pointedAt !== this) return;
    const cell = this.#cellAt(x);
    this.#at = x;
    pointedAt = x === null ? null : this;
    this.mark(cell);
    this.onPoint?.(cell);
    const tooltip = byId("tooltip");
    tooltip.hidden = this.#cursor.hidden;
    if (!tooltip.hidden) placeBeside(fill(tooltip, ...this.#figure.describe(cell)), this.#cursor);
  }

  #cellAt(x) {
    return x === null ? null : this.#figure.cells.find(({ from, to }) => from <= x && x < to);
  }

  #xOf(clientX) {
    const area = this.#area();
    if (!area) return null;
    const [low, high] = this.#figure.range;
    return low + ((clientX - area.left) / area.width) * (high - low);
  }

  /** The rectangle inside the axes. */
  #area() {
    return this.#canvas.querySelector(".nsewdrag")?.getBoundingClientRect();
  }
}

/** Puts the tooltip beside the cursor, or clear of the chart if neither side has room. */
function placeBeside(tooltip, cursor) {
  const { left, right, top, bottom } = cursor.getBoundingClientRect();
  tooltip.style.left = "0";
  const [width, room] = [tooltip.offsetWidth, document.documentElement.clientWidth];
  const x = right + width + 20 < room ? right + 12 : left - width - 12;
  const above = top - tooltip.offsetHeight - 8;
  const y = x >= 8 ? top : above >= 0 ? above : bottom + 24;
  Object.assign(tooltip.style, { left: `${Math.max(8, x)}px`, top: `${y}px` });
}
