// The chances that the job tracks, over time, with a mark where one raised an alert.

import { dot } from "../text/dom.js";
import { chance, whole } from "../text/format.js";
import { comparison, reading, recast, single } from "./lines.js";
import { points } from "./traces.js";

const MAX_CHARTS = 12;
const MARK_AT = 1.1;
const AXIS = { range: [0, 1.2], tickvals: [0, 0.5, 1], tickformat: ".0%" };

/** A chart for each chance expression, up to a limit. Those that raised alerts have priority. */
export function chanceCharts({ total, peaks, alerts }, { split }, lines) {
  const texts = Object.keys(total.chances ?? {});
  const alerted = texts.filter((text) => alerts.steps.some(({ alert }) => alert === text));
  const charted = new Set([...new Set([...alerted, ...texts])].slice(0, MAX_CHARTS));
  const place = ({ key, from }) => JSON.stringify([key, from]);
  const highest = new Map(peaks?.map((peak) => [place(peak), peak]));
  const meaning = peaks
    ? "highest chance of any one window"
    : "chance over a step's windows merged";

  return texts
    .filter((text) => charted.has(text))
    .map((text) => {
      const measure = { field: "chance", title: "Chance", meaning, format: chance };
      const rowOf = (row) => ({ chance: (peaks ? highest.get(place(row)) : row)?.chances[text] });
      const own = lines.map(({ name, steps }) => ({ name, steps: recast(steps, rowOf) }));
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
            .map(({ row }) => reading([split && dot(number), "Alerts"], whole(row.count))),
        );
      return {
        ...chart,
        id: `chance ${text}`,
        title: text,
        wide: true,
        yaxis: AXIS,
        traces: [...chart.traces, ...traces],
        read: (cell) => [...chart.read(cell), ...raised(cell)],
      };
    });
}

function alertSteps({ steps }, key, text) {
  return steps
    .filter((row) => row.key === key && row.alert === text)
    .map((row) => ({ from: Date.parse(row.from), to: Date.parse(row.to), row }));
}
