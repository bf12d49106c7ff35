// Numbers as people read them.

import { element } from "./dom.js";

const formatter = (options) => new Intl.NumberFormat("en-US", options).format;
const fourDigits = formatter({ maximumSignificantDigits: 4 });
const compact = formatter({ notation: "compact", maximumSignificantDigits: 4 });
const scientific = formatter({ notation: "scientific", maximumSignificantDigits: 4 });
const tenths = formatter({ style: "percent", maximumFractionDigits: 1 });
export const whole = formatter({ maximumFractionDigits: 0 });
export const percent = formatter({ style: "percent", maximumSignificantDigits: 2 });

/** Formats a value of the stream, such as a median. No digit before the point is dropped. */
export function value(number) {
  if (number == null) return "–";
  const size = Math.abs(number);
  if (size >= 1e15 || (size > 0 && size < 1e-4)) return scientific(number).toLowerCase();
  return size >= 1000 ? whole(number) : fourDigits(number || 0);
}

/** Formats a total, whose size matters more than its last digits. */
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

/** Formats a probability. Rounding never turns it into a certainty. */
export function chance(share) {
  if (share == null) return "–";
  return share < 0.001 ? "< 0.1%" : share > 0.999 ? "> 99.9%" : tenths(share);
}

/** Turns a server's lower-case message into a sentence. A leading path keeps its case. */
export const sentence = (words) => `${words.replace(/^[a-z](?=[a-z]* )/, (c) => c.toUpperCase())}.`;
