// Numbers, lengths and times as people read them. Times are UTC, as everywhere in probstream.

import { element } from "./dom.js";

const formatter = (options) => new Intl.NumberFormat("en-US", options).format;
const fourDigits = formatter({ maximumSignificantDigits: 4 });
const compact = formatter({ notation: "compact", maximumSignificantDigits: 4 });
const scientific = formatter({ notation: "scientific", maximumSignificantDigits: 4 });
export const whole = formatter({ maximumFractionDigits: 0 });
export const percent = formatter({ style: "percent", maximumSignificantDigits: 2 });

/** One of the stream's own values, such as a median: no digit before the point is dropped. */
export function value(number) {
  if (number == null) return "–";
  const size = Math.abs(number);
  if (size >= 1e15 || (size > 0 && size < 1e-4)) return scientific(number).toLowerCase();
  return size >= 1000 ? whole(number) : fourDigits(number || 0);
}

/** A total, whose size matters more than its last digits. */
export function amount(number) {
  const size = Math.abs(number);
  return size >= 1e6 && size < 1e15 ? compact(number) : value(number);
}

/** A rounded number that shows all of its digits under the pointer. */
export function exactly(number, format) {
  if (number == null) return format(number);
  return element("data", { value: number, title: number }, format(number));
}

export const counted = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;

const UNITS = { w: 604_800_000, d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000, ms: 1 };

/** Milliseconds in a length such as `10m`. */
export function millis(length) {
  const parts = [...length.matchAll(/([\d.]+)(ms|[wdhms])/g)];
  return parts.reduce((sum, [, number, unit]) => sum + number * UNITS[unit], 0);
}

/** The reverse: milliseconds in the largest unit that divides them. */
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

const day = new Intl.DateTimeFormat("en-GB", { dateStyle: "medium", timeZone: "UTC" }).format;

/** A range of times in milliseconds, to no finer a unit than its ends and its `step` need. */
export function period(from, to, step = 0) {
  const onEvery = (unit) => [from, to, step].every((time) => time % unit === 0);
  if (onEvery(UNITS.d)) {
    const last = to - UNITS.d;
    return from === last ? `${day(from)} UTC` : `${day(from)} – ${day(last)} UTC`;
  }
  const digits = onEvery(UNITS.m) ? 5 : onEvery(UNITS.s) || to - from > UNITS.m ? 8 : 12;
  const clock = (time) => new Date(time).toISOString().split("T")[1].slice(0, digits);
  const end = day(from) === day(to) ? clock(to) : `${day(to)}, ${clock(to)}`;
  return `${day(from)}, ${clock(from)} – ${end} UTC`;
}
