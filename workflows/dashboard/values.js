// Numbers and lists, and how they are written.

export const isNumber = (value) => typeof value === "number";
export const count = (n) => n.toLocaleString("en");
export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;
export const ascending = (a, b) => a - b;
export const extent = (values) =>
  values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);

export function show(value, digits = 5) {
  if (value == null) return "";
  if (Array.isArray(value)) return value.map((item) => show(item, digits)).join(", ");
  if (typeof value === "object") return Object.entries(value).map(([k, v]) => `${k} = ${show(v, digits)}`).join(", ");
  if (!isNumber(value)) return String(value);
  const size = Math.abs(value);
  if (Number.isInteger(value) && size < 1e15) return String(value);
  const rounded = Number(value.toPrecision(digits));
  return size < 1e-3 || size >= 1e7 ? rounded.toExponential().replace("+", "") : String(rounded);
}

export function duration(seconds) {
  if (seconds == null) return "";
  if (seconds > 0 && seconds < 0.1) return `${show(1000 * seconds, 2)} ms`;
  if (seconds < 59.5) return `${Number(seconds.toPrecision(2))} s`;
  const pair = (n, large, small) => `${Math.floor(n / 60)} ${large}${n % 60 ? ` ${n % 60} ${small}` : ""}`;
  const whole = Math.round(seconds);
  return whole < 3600 ? pair(whole, "min", "s") : pair(Math.round(whole / 60), "h", "min");
}

export function groupBy(items, key) {
  const groups = new Map();
  for (const item of items) {
    const name = key(item);
    if (!groups.has(name)) groups.set(name, []);
    groups.get(name).push(item);
  }
  return groups;
}

/** At most `most` of `items`, evenly spaced. */
export function thin(items, most) {
  if (items.length <= most) return items;
  return Array.from({ length: most }, (_, i) => items[Math.floor((i * items.length) / most)]);
}

export const aim = (sign) => (sign > 0 ? "lower is better" : "higher is better");
