// The probabilities against what really occurred, over the whole range.

import { reading } from "../charts/lines.js";
import { Plot } from "../charts/plot.js";
import { colour } from "../styles/theme.js";
import { byId, element, fill, setText, userText } from "../text/dom.js";
import { amount, counted, exactly, percent, sentence } from "../text/format.js";
import { deviations } from "../text/measures.js";
import { bar, listedValues } from "./values.js";

/** The z-score that marks a value, if the server also warns: a rare value reaches it by chance. */
const FAR_OFF = 4;
const BINS = 10;
/** The fewest items that put a bin on the reliability curve. Smaller bins are mostly noise. */
const FEWEST = 10;

const plot = new Plot("Reliability");
byId("reliability").append(plot.node);

export function showObserved({ total, warning, warned }, { item }) {
  const entries = listedValues(total, warned).filter(({ observed }) => observed != null);
  byId("observed").hidden = !total.checked || !(entries.length || warning);
  if (byId("observed").hidden) return;
  setText(byId("observed-among"), `among ${counted(total.checked, `checked ${item}`)}`);
  byId("observed-off").hidden = !warning;
  setText(byId("observed-off"), warning ? sentence(warning) : "");
  const longest = Math.max(...entries.flatMap((entry) => [entry.checked_count, entry.observed]));
  const rows = entries.map((entry) => {
    const { text, checked_count: expected, observed, z } = entry;
    const marks = [bar("sure", 0, expected, longest), bar("seen", observed, observed, longest)];
    return element(
      "li",
      { className: warning && Math.abs(z) > FAR_OFF ? "off" : "" },
      userText(text),
      element("span", { className: "track" }, ...marks),
      element("span", { className: "amount" }, exactly(observed, amount)),
      element("span", { className: "amount quiet" }, "expected ", exactly(expected, amount)),
      element("span", { className: "amount quiet gap" }, deviations(z)),
    );
  });
  fill(byId("observed-values"), ...rows);
}

export function showReliability({ reliability: bins }) {
  byId("reliability").hidden = !bins?.length;
  if (!bins?.length) return;
  const most = Math.max(...bins.map(({ items }) => items));
  const dashed = { color: colour("quiet"), width: 1, dash: "3px,3px" };
  const placed = (some) => ({
    x: some.map(({ probability }) => probability),
    y: some.map(({ observed }) => observed),
  });
  const [color, size] = [
    colour("values"),
    bins.map(({ items }) => 4 + 9 * Math.sqrt(items / most)),
  ];
  const traces = [
    { x: [0, 1], y: [0, 1], mode: "lines", line: dashed },
    { ...placed(bins.filter(({ items }) => items >= FEWEST)), mode: "lines", line: { color } },
    { ...placed(bins), meta: "bins", mode: "markers", marker: { color, size, opacity: 1 } },
  ];
  const cells = bins.map((bin) => {
    const number = Math.max(1, Math.ceil(bin.probability * BINS - 1e-9));
    return { ...bin, from: (number - 1) / BINS, to: number / BINS };
  });
  const describe = ({ items, probability, observed }) => [
    element("p", { className: "quiet" }, counted(items, "item")),
    reading(["Mean probability"], percent(probability)),
    reading(["Came true"], percent(observed)),
  ];
  const range = [-0.03, 1.05];
  const axis = () => ({ range, tickvals: [0, 0.25, 0.5, 0.75, 1], tickformat: ".0%" });
  return plot.draw({ traces, layout: { xaxis: axis(), yaxis: axis() }, range, cells, describe });
}
