// Lengths and times as people read them, in the view's zone. Times are milliseconds since 1970.
//
// A *wall* time is what the zone's clocks show, as a number that reads that way in UTC.

import { currentView, onViewChange } from "../state/view.js";

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];
const UNITS = { mo: 30 * DAY, w: 7 * DAY, d: DAY, h: HOUR, m: MINUTE, s: SECOND, ms: 1 };
const MONDAY = 4 * DAY;
/** The mean length of a month, as a multiple of `UNITS.mo`. */
const MEAN_MONTH = 365.2425 / 360;

/** Milliseconds in a length such as `10m`; roughly, for months. */
export function millis(length) {
  const parts = [...length.matchAll(/([\d.]+)(ms|mo|[wdhms])/g)];
  return parts.reduce((sum, [, number, unit]) => sum + number * UNITS[unit], 0);
}

/** Formats milliseconds as a length, in the largest unit that divides them. */
export function spell(length) {
  const unit = ["d", "h", "m", "s", "ms"].find((name) => length % UNITS[name] === 0);
  return `${length / UNITS[unit]}${unit}`;
}

export function ago(seconds) {
  if (seconds < 90) return `${Math.max(0, Math.round(seconds))} s ago`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min ago`;
  if (seconds < 172_800) return `${Math.round(seconds / 3600)} h ago`;
  return `${Math.round(seconds / 86_400)} days ago`;
}

export const iso = (time) => new Date(time).toISOString().replace(".000", "");

let zone = zoneOf(currentView().timezone);
onViewChange(() => (zone = zoneOf(currentView().timezone)));

/** The time zone of this name. One unknown to the browser is shown as UTC, and marked so. */
function zoneOf(name) {
  const naming = (timeZoneName) => {
    const format = new Intl.DateTimeFormat("en-GB", { timeZone: name || "UTC", timeZoneName });
    return (time) => format.formatToParts(time).at(-1).value;
  };
  try {
    return { name: naming("short"), offset: naming("longOffset") };
  } catch {
    return zoneOf("UTC");
  }
}

function offset(time) {
  const [, sign, h = 0, m = 0, s = 0] = /GMT(?:(.)(\d+):(\d+):?(\d+)?)?/.exec(zone.offset(time));
  return (sign === "+" ? 1 : -1) * (h * HOUR + m * MINUTE + s * SECOND) || 0;
}

export const toWall = (time) => time + offset(time);

/**
 * The instant of a wall time. If it comes twice, this is the first, or the one closer to `near`.
 * One that the clocks skip is read by the old offset.
 */
export function fromWall(wall, near = wall - DAY) {
  const times = [wall - DAY, wall + DAY].map((around) => wall - offset(around));
  const real = times.filter((time) => toWall(time) === wall);
  return real.sort((a, b) => Math.abs(a - near) - Math.abs(b - near))[0] ?? times[0];
}

export const nearestMidnight = (time) => fromWall(Math.round(toWall(time) / DAY) * DAY);

/** The nearest boundary between steps such as `5m` or `1mo`, on the zone's calendar if `local`. */
export function nearestEdge(time, every, local) {
  const [wall, step] = [local ? toWall(time) : time, millis(every)];
  const origin = every.endsWith("w") ? MONDAY : 0;
  const edge = every.endsWith("mo")
    ? Date.UTC(1970, Math.round(wall / (step * MEAN_MONTH)) * parseInt(every))
    : origin + Math.round((wall - origin) / step) * step;
  return local ? fromWall(edge) : edge;
}

const dates = (options) => new Intl.DateTimeFormat("en-GB", { ...options, timeZone: "UTC" }).format;
const day = dates({ dateStyle: "medium" });
const clock = (wall, from, to) => new Date(wall).toISOString().split("T")[1].slice(from, to);

/** Formats a range, in no finer a unit than its ends and its `step` need. */
export function period(from, to, step = 0) {
  const [start, end] = [from, to].map(toWall);
  const onEvery = (unit) => [start, end, step].every((time) => time % unit === 0);
  if (onEvery(DAY) && start < end) {
    const days = new Set([start, end - DAY].map(day));
    return `${[...days].join(" – ")} ${[...new Set([from, to - 1].map(zone.name))].join("/")}`;
  }
  const digits = onEvery(MINUTE) ? 5 : onEvery(SECOND) || to - from > MINUTE ? 8 : 12;
  const [first, last] = [from, to].map(zone.name);
  const opening = `${day(start)}, ${clock(start, 0, digits)}${first === last ? "" : ` ${first}`}`;
  const date = day(start) === day(end) ? "" : `${day(end)}, `;
  return `${opening} – ${date}${clock(end, 0, digits)} ${last}`;
}

const weekday = dates({ weekday: "short" });
const TICKS = [
  ["1ms 2ms 5ms 10ms 20ms 50ms 100ms 200ms 500ms", (wall) => clock(wall, 3, 12)],
  ["1s 2s 5s 10s 15s 30s", (wall) => clock(wall, 0, 8)],
  ["1m 2m 5m 10m 15m 30m 1h 2h 3h", (wall) => clock(wall, 0, 5)],
  ["6h 12h", (wall) => `${weekday(wall)} ${clock(wall, 0, 2)}h`],
  ["1d 2d 1w 2w", dates({ day: "numeric", month: "short" })],
  [
    "1mo 2mo 3mo 6mo 12mo 24mo 60mo 240mo 1200mo 12000mo",
    dates({ month: "short", year: "numeric" }),
  ],
].flatMap(([lengths, label]) => lengths.split(" ").map((name) => ({ step: millis(name), label })));

/**
 * About `most` round times for an axis. The axis itself runs in plain milliseconds, so that an hour
 * that the clocks repeat is drawn twice, and one that they skip leaves no gap.
 */
export function ticks([from, to], most) {
  const { step, label } = TICKS.find(({ step }) => step * most >= to - from) ?? TICKS.at(-1);
  const round =
    step < DAY ? roundHours(from, to, step) : roundDays(from, to, step).map((day) => fromWall(day));
  const tickvals = round.filter((time) => from <= time && time <= to);
  return { tickvals, ticktext: tickvals.map((time) => label(toWall(time))) };
}

function roundHours(from, to, step) {
  return [...new Set([from, to].map(offset))].flatMap((shift) =>
    multiples(from + shift, to + shift, step)
      .map((wall) => wall - shift)
      .filter((time) => offset(time) === shift),
  );
}

function roundDays(from, to, step) {
  const [start, end] = [from, to].map(toWall);
  if (step < UNITS.mo) return multiples(start - MONDAY, end - MONDAY, step).map((t) => t + MONDAY);
  const month = (wall) => new Date(wall).getUTCFullYear() * 12 + new Date(wall).getUTCMonth();
  const months = multiples(month(start), month(end), step / UNITS.mo);
  return months.map((number) => Date.UTC(1970, number - 1970 * 12));
}

function multiples(low, high, step) {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
}
