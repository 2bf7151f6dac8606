// The scale of an axis, and its ticks.

import { duration, show, thin } from "./values.js";

/** Maps values to fractions of an axis. With `labels`, values are indices into them. */
export class Scale {
  constructor([low, high], { log = false, pad = 0, whole = false, time = false, labels } = {}) {
    Object.assign(this, { log, whole, time, labels });
    if (labels) [low, high] = [-0.5, labels.length - 0.5];
    if (!(low <= high)) [low, high] = [1, 10];
    if (log) [low, high] = [Math.log10(low), Math.log10(high)];
    const flat = high - low <= 1e-13 * Math.abs(high);
    const margin = flat ? (whole ? 1 : Math.abs(high) / 10 || 1) : pad * (high - low);
    [this.low, this.high] = [low - margin, high + margin];
  }

  fraction(value) {
    return ((this.log ? Math.log10(value) : value) - this.low) / (this.high - this.low);
  }

  /** About `most` round values, each with its label. */
  ticks(most) {
    most = Math.max(2, Math.floor(most));
    if (this.labels) return thin([...this.labels.entries()], 2 * most);
    const values = this.log && this.high - this.low >= 1 ? this.logTicks(most) : this.evenTicks(most);
    let digits = 4;
    while (digits < 15 && values.some((v) => Math.abs(show(v, digits) - v) > 1e-14 * Math.abs(v))) digits++;
    const large = values.every((v) => v % 1000 === 0 && Math.abs(v) < 1e9);
    const short = (v) => (Math.abs(v) >= 1e6 ? `${v / 1e6}M` : `${v / 1e3}k`);
    return values.map((v) => [v, this.time ? duration(v) : large && v ? short(v) : show(v, digits)]);
  }

  logTicks(most) {
    const span = this.high - this.low;
    const stride = Math.ceil(span / most);
    const factors = 3 * span <= most ? [1, 2, 5] : 2 * span <= most + 1 ? [1, 3] : [1];
    const values = [];
    for (let power = Math.floor(this.low / stride) * stride; power <= this.high + 1e-9; power += stride) {
      values.push(...factors.map((factor) => Number(`${factor}e${power}`)));
    }
    return values.filter((v) => Math.abs(this.fraction(v) - 0.5) <= 0.5 + 1e-9);
  }

  evenTicks(most) {
    const [low, high] = this.log ? [10 ** this.low, 10 ** this.high] : [this.low, this.high];
    const rough = Math.max((high - low) / most, this.whole ? 1 : 0);
    const unit = this.time && rough > 1800 ? 3600 : this.time && rough > 30 ? 60 : 1;
    const power = unit * 10 ** Math.floor(Math.log10(Math.max(rough / unit, unit > 1 ? 1 : 0)));
    const step = power * (this.time ? [1, 2, 3, 5, 10] : [1, 2, 5, 10]).find((f) => f * power >= 0.999 * rough);
    const first = Math.ceil(low / step - 1e-9);
    const length = Math.floor(high / step + 1e-9) - first + 1;
    return Array.from({ length }, (_, i) => Number(((first + i) * step).toPrecision(15)));
  }
}

/** The scale of a parameter. Trials hold a categorical's value as an index into its labels. */
export const parameterScale = (p, pad = 0) =>
  new Scale([p.low, p.high], { log: p.log, whole: p.type === "integer", labels: p.labels, pad });
