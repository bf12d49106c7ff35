// The chances that the job tracks, over time, with a mark where one raised an alert.

import { dot } from "../text/dom.js";
import { chance, whole } from "../text/format.js";
import { comparison, reading, recast, single } from "./lines.js";
import { points } from "./traces.js";

const MAX_CHARTS = 12;
const MARK_AT = 1.1;
const AXIS = { range: [0, 1.2], tickvals: [0, 0.5, 1], tickformat: ".0%" };

/**
 * A chart for each chance expression of the range, up to a limit. The job's expressions may have
 * changed, so the newest come first; among too many, those that raised alerts have priority.
 */
export function chanceCharts({ rows, peaks, alerts }, { split }, lines) {
  const newestFirst = (peaks ?? rows).toSorted((a, b) => Date.parse(b.from) - Date.parse(a.from));
  const texts = [...new Set(newestFirst.flatMap(({ chances }) => Object.keys(chances ?? {})))];
  const alerted = texts.filter((text) => alerts.steps.some(({ alert }) => alert === text));
  const charted = new Set([...new Set([...alerted, ...texts])].slice(0, MAX_CHARTS));
  const about = peaks ? "highest chance of any one window" : "chance over a step's windows merged";
  const chanceLines = peaks ? lines.map((line) => peakLine(line, peaks)) : lines;

  return texts
    .filter((text) => charted.has(text))
    .map((text) => {
      const isCurrent = text in (newestFirst[0].chances ?? {});
      const meaning = isCurrent ? about : `${about}; no longer tracked`;
      const measure = { field: "chance", title: "Chance", meaning, format: chance };
      const rowOf = (row) => ({ chance: row.chances?.[text] });
      const own = chanceLines.map(({ name, steps }) => ({ name, steps: recast(steps, rowOf) }));
      const chart = split ? comparison(measure, own) : single(measure, own[0].steps);
      const marks = lines.map(({ name }) => alertSteps(alerts, name, text));
      const marker = { meta: "alerts", size: 8, symbol: "triangle-down" };
      const traces = marks.map((steps, number) =>
        points(steps, () => MARK_AT, split ? `line-${number}` : "bad", marker),
      );
      const raised = (cell) =>
        marks.flatMap((steps, number) =>
          steps
            .filter(({ from }) => from === cell.from)
            .map(({ row }) =>
              reading([split && dot(number), "Alerts"], whole(row.count), earlyNote(row)),
            ),
        );
      return {
        ...chart,
        id: `chance ${text}`,
        title: text,
        wide: true,
        steps: own.flatMap(({ steps }) => steps),
        yaxis: AXIS,
        traces: [...chart.traces, ...traces],
        read: (cell) => [...chart.read(cell), ...raised(cell)],
      };
    });
}

/** A line's steps with their peaks as rows. Sliding windows give peaks in steps with no row too. */
function peakLine({ name, steps }, peaks) {
  const open = new Set(steps.filter((step) => step.open).map(({ from }) => from));
  const own = peaks.filter(({ key }) => key === name).map(asStep);
  return { name, steps: own.map((step) => ({ ...step, open: open.has(step.from) })) };
}

/** An early alert stays marked, though its window's chance may have fallen since. */
const earlyNote = ({ early }) => early > 0 && `${whole(early)} raised early`;

const asStep = (row) => ({ from: Date.parse(row.from), to: Date.parse(row.to), row });

function alertSteps({ steps }, key, text) {
  return steps.filter((row) => row.key === key && row.alert === text).map(asStep);
}
