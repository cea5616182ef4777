// Numbers and times, rounded for people. The API has the exact ones.

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const cents = new Intl.NumberFormat("en", { minimumFractionDigits: 2, maximumFractionDigits: 2 });
const tiny = new Intl.NumberFormat("en", { maximumSignificantDigits: 2 });
const brief = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const clock = new Intl.DateTimeFormat(undefined, { hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
const calendar = new Intl.DateTimeFormat("en", { dateStyle: "medium", timeStyle: "medium", hourCycle: "h23" });

export function amount(value) {
  const size = Math.abs(value);
  return (Number.isInteger(value) || size >= 1000 ? whole : size >= 0.1 ? cents : tiny).format(value);
}

export const quantity = (value, unit) => `${amount(value)} ${unit}`;
export const dollars = (value) => (value && Math.abs(value) < 0.01 ? tiny : cents).format(value);
export const moment = (timestamp) => calendar.format(Date.parse(timestamp));
export const compact = (value) => brief.format(value);
export const timeOfDay = (milliseconds) => clock.format(milliseconds);
export const count = (number, noun) => `${whole.format(number)} ${noun}${number === 1 ? "" : "s"}`;
export const dotted = (...parts) => parts.filter(Boolean).join(" · ");
export const sentence = (text) => text.replace(/^./, (first) => first.toUpperCase()).replace(/[^.?]$/, "$&.");

/** Labels as `name=value`. In a budget's `where`, a name may have several values. */
export const pairs = (labels = {}) => Object.entries(labels).map(([name, value]) => `${name}=${[value].flat().join(" or ")}`);

/** Cut the long fractions in a sentence. Rounding up could make too little look like enough. */
export const shortened = (text) => text.replace(/( (?:[1-9]\d*\.\d|0\.0*[1-9])\d)\d+(?= )/g, "$1");

export function duration(seconds) {
  if (seconds >= 365 * 86400) return "over a year";
  if (seconds >= 2 * 86400) return `${Math.floor(seconds / 86400)} days`;
  if (seconds >= 2 * 3600) return `${Math.floor(seconds / 3600)} h`;
  return seconds >= 60 ? `${Math.floor(seconds / 60)} min` : `${Math.max(0, Math.floor(seconds))} s`;
}

/** Both are the gateway's timestamps, so the browser's own clock may be wrong. */
export const between = (from, to) => duration((Date.parse(to) - Date.parse(from)) / 1000);
