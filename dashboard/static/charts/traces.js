// Steps as Plotly traces. A step is `{from, to, open, row}`, with times in milliseconds.
//
// Lines and bands join only steps that touch, so a gap in the data is a gap on the chart.

import { colour } from "../styles/theme.js";

const middle = ({ from, to }) => (from + to) / 2;

/** A solid line through the finished steps, and a dotted one to a ring on each of the others. */
export function line(steps, valueOf, shade) {
  const known = steps.filter(({ row }) => valueOf(row) != null);
  const open = known.filter((step) => step.open);
  const links = known
    .map((step, place) => [known[place - 1], step])
    .filter(([before, step]) => before?.to === step.from && (before.open || step.open));
  const stroke = (width, dash) => ({ mode: "lines", line: { color: colour(shade), width, dash } });
  const ring = { size: 6, color: colour("card"), line: { color: colour(shade), width: 1.5 } };
  const path = (paths) => joined(paths.map((run) => along(run, valueOf)));
  // A lone step that a dotted segment reaches needs no line of its own.
  const linked = new Set(links.flat());
  const solid = runs(known.filter((step) => !step.open)).filter(
    (run) => run[1] || !linked.has(run[0]),
  );
  // Among many steps, a lone one's line is a speck whose colour cannot be made out.
  const lone = solid.filter((run) => !run[1]).flat();
  return [
    { meta: "finished", ...path(solid), ...stroke(1.75) },
    ...(lone.length ? [points(lone, valueOf, shade, { meta: "lone", size: 7 })] : []),
    { meta: "link", ...path(links), ...stroke(1, "2px,2px") },
    {
      meta: "unfinished",
      x: open.map(middle),
      y: open.map(({ row }) => valueOf(row)),
      mode: "markers",
      marker: ring,
      cliponaxis: false,
    },
  ];
}

/** A mark on each step. `marker` has Plotly's settings for it. */
export function points(steps, valueOf, shade, { meta, ...marker }) {
  return {
    meta,
    x: steps.map(middle),
    y: steps.map(({ row }) => valueOf(row) ?? null),
    mode: "markers",
    marker: { ...marker, color: colour(shade) },
    cliponaxis: false,
  };
}

/** A filled band between the two numbers that `boundsOf(row)` gives. */
export function band(steps, boundsOf, shade, opacity) {
  const outlines = edges(steps, boundsOf).map(([low, high]) => [...low, ...high.reverse()]);
  const fillcolor = colour(shade, opacity);
  return { meta: "band", ...joined(outlines), mode: "none", fill: "toself", fillcolor };
}

/** A dotted line along each of the two numbers that `boundsOf(row)` gives. */
export function rails(steps, boundsOf, shade) {
  const stroke = { color: colour(shade), width: 1, dash: "1.5px,2px" };
  return { meta: "rails", ...joined(edges(steps, boundsOf).flat()), mode: "lines", line: stroke };
}

function edges(steps, boundsOf) {
  const bounded = steps.filter(({ row }) => boundsOf(row));
  return runs(bounded).map((run) => [0, 1].map((side) => along(run, (row) => boundsOf(row)[side])));
}

function runs(steps) {
  const found = [];
  steps.forEach((step, place) => {
    if (steps[place - 1]?.to !== step.from) found.push([]);
    found.at(-1).push(step);
  });
  return found;
}

/** The points of a run of adjacent steps. A lone step gets two, across its width. */
function along(run, valueOf) {
  if (run.length > 1) return run.map((step) => [middle(step), valueOf(step.row)]);
  const [{ from, to, row }] = run;
  return [from, to].map((time) => [time, valueOf(row)]);
}

/** Several paths as one trace, which breaks at each null. */
function joined(paths) {
  const all = paths.flatMap((path) => [...path, [null, null]]);
  return { x: all.map(([x]) => x), y: all.map(([, y]) => y) };
}
