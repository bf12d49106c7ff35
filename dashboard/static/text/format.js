// Numbers as people read them.

import { element } from "./dom.js";

const formatter = (options) => new Intl.NumberFormat("en-US", options).format;
const fourDigits = formatter({ maximumSignificantDigits: 4 });
const hundredths = formatter({ maximumFractionDigits: 2 });
const sixDigits = formatter({ maximumSignificantDigits: 6 });
const compact = formatter({ notation: "compact", maximumSignificantDigits: 4 });
const scientific = formatter({ notation: "scientific", maximumSignificantDigits: 4 });
const tenths = formatter({ style: "percent", maximumFractionDigits: 1 });
export const whole = formatter({ maximumFractionDigits: 0 });
export const percent = formatter({ style: "percent", maximumSignificantDigits: 2 });

/** A list of numbers is told apart well enough once this many of them read differently. */
const ENOUGH_TEXTS = 50;

const isExtreme = (size) => size >= 1e15 || (size > 0 && size < 1e-4);

/** Formats a value of the stream, such as a median. No digit before the point is dropped. */
export function value(number) {
  if (number == null) return "–";
  const size = Math.abs(number);
  if (isExtreme(size)) return scientific(number).toLowerCase();
  if (size >= 1e4) return size >= 1e5 ? whole(number) : sixDigits(number);
  return size >= 100 ? hundredths(number) : fourDigits(number || 0);
}

/** Formats a total, whose size matters more than its last digits. */
export function amount(number) {
  const size = Math.abs(number);
  if (number == null || size < 100 || size >= 1e15) return value(number);
  return size >= 1e6 ? compact(number) : size >= 1000 ? whole(number) : fourDigits(number);
}

/**
 * The most digits that tell figures apart. Beyond those of a value lie the rounding errors of
 * merging. A total has fewer, since one that nears a limit would read 3.9999999.
 */
const MAX_DIGITS = new Map([
  [value, 12],
  [amount, 5],
]);

/** `format`, or one with more digits if `format` would make these numbers read alike. */
export function distinguishing(format, numbers) {
  const most = MAX_DIGITS.get(format);
  if (!most) return format;
  const known = numbers.filter(Number.isFinite).map((number) => +number.toPrecision(most));
  const distinct = [...new Set(known)];
  const wanted = Math.min(distinct.length, ENOUGH_TEXTS);
  let chosen = format;
  for (let digits = 5; digits <= most; digits++) {
    if (new Set(distinct.map(chosen)).size >= wanted) break;
    chosen = withDigits(digits);
  }
  return chosen;
}

function withDigits(maximumSignificantDigits) {
  const noFewerThanWhole = { maximumFractionDigits: 0, roundingPriority: "morePrecision" };
  const plain = formatter({ maximumSignificantDigits, ...noFewerThanWhole });
  const extreme = formatter({ maximumSignificantDigits, notation: "scientific" });
  return (number) => {
    if (number == null) return "–";
    return isExtreme(Math.abs(number)) ? extreme(number).toLowerCase() : plain(number || 0);
  };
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
