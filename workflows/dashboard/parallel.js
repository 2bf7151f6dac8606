// Parallel coordinates. Dragging along an axis selects the trials in that range.

import { Chart, meritColour, meritKey } from "./chart.js";
import { Card, colourKey, el } from "./elements.js";
import { count, extent, plural, thin } from "./values.js";

const MOST_LINES = 1200;
/** Where a line crosses the axis of a parameter that its trial does not have. */
const INACTIVE_Y = 304;

export class ParallelCoordinates extends Card {
  constructor(onSelect) {
    const clear = el("button.link", { hidden: true, onclick: () => (this.ranges.clear(), onSelect()) }, "Clear selection");
    super("parallel", "Parallel coordinates", 8, clear);
    Object.assign(this, { clear, onSelect, ranges: new Map(), axes: [] });
    this.chart = new Chart("The parameters and value of each trial");
    this.scroller = el("div.scroll", this.chart.node);
    Object.assign(this.chart.node, {
      onpointerdown: (event) => this.grab(event),
      onpointermove: (event) => this.drag(event),
      onpointerup: () => (this.anchor = null),
    });
  }

  /** Whether a trial lies in every selected range. */
  selects(trial) {
    for (const { get, low, high } of this.ranges.values()) {
      const value = get(trial);
      if (value == null || value < low || value > high) return false;
    }
    return true;
  }

  /** `axes` are {key, name, scale, get}: the parameters, and then the metrics that count. */
  update(axes, { completed, leaders, infeasible, failed, several }) {
    this.clear.hidden = !this.ranges.size;
    if (!completed.length) return this.empty("This appears when a trial has completed.");
    this.axes = axes;
    const chosen = completed.filter((trial) => this.selects(trial));
    const drawn = [...chosen.slice(0, 200), ...thin(chosen.slice(200), MOST_LINES - 200)];
    const hint = this.ranges.size
      ? `${count(chosen.length)} of ${plural(completed.length, "completed trial")} selected.`
      : "Drag along an axis to select.";
    const some = drawn.length < chosen.length && " The best and a sample are drawn.";
    const others = colourKey(["infeasible", infeasible.length && "infeasible"], ["bad", failed.length && "failed"]);
    this.set([leaders.size > 0 && meritKey(several ? "front" : "best"), others, hint, some], this.scroller);
    this.chart.node.style.minWidth = `${72 * this.axes.length}px`;
    this.chart.show(axes.some((axis) => axis.when) ? INACTIVE_Y + 18 : 290, (chart) => {
      if (this.ranges.size) for (const trial of thin(completed, 300)) chart.line(this.path(trial), "line", 1, 0.6);
      const opacity = Math.max(0.25, Math.min(0.85, 9 / Math.sqrt(drawn.length)));
      for (const trial of drawn.toReversed()) {
        if (leaders.has(trial)) chart.line(this.path(trial), "best", several ? 1.3 : 2.5, several ? opacity : 1);
        else if (trial.broken) chart.line(this.path(trial), "infeasible", 1, opacity / 2);
        else chart.line(this.path(trial), meritColour(trial.merit), 1, opacity);
      }
      this.axes.forEach((axis, i) => this.drawAxis(chart, axis, this.x(i), failed));
    });
  }

  x(index) {
    return 50 + (index * (this.chart.width - 76)) / (this.axes.length - 1);
  }

  y(scale, value) {
    if (value == null) return INACTIVE_Y;
    return 280 - 252 * Math.max(0, Math.min(1, scale.fraction(value)));
  }

  valueAt(scale, y) {
    const fraction = (280 - y) / 252;
    // Values past the end of an axis are drawn at its end.
    if (fraction <= 0 || fraction >= 1) return fraction <= 0 ? -Infinity : Infinity;
    const place = scale.low + fraction * (scale.high - scale.low);
    return scale.log ? 10 ** place : place;
  }

  path(trial) {
    return this.axes.map((axis, i) => [this.x(i), this.y(axis.scale, axis.get(trial))]);
  }

  drawAxis(chart, { key, name, scale, get, when, isMetric }, x, failed) {
    const room = this.x(1) - this.x(0) - 8;
    chart.line([[x, 28], [x, 280]], "muted", 1);
    chart.text(name, x, 9, { room, tone: "text" });
    chart.target(x - room / 2, 4, () => (when ? `${name}, when ${when}` : name), null, room, 0);
    if (when) chart.text("inactive", x, INACTIVE_Y + 10, { room });
    for (const [value, label] of scale.ticks(5)) {
      chart.text(label, x - 6, this.y(scale, value), { align: "right", halo: true, tone: "text", room: Math.min(room, x - 6) });
    }
    if (!isMetric) for (const trial of thin(failed, 300)) chart.box(x + 1, this.y(scale, get(trial)) - 1, 6, 2, "bad", failed.length > 40 ? 0.25 : 1);
    if (!this.ranges.has(key)) return;
    const [top, bottom] = ["high", "low"].map((end) => this.y(scale, Math.max(this.ranges.get(key)[end], scale.log ? 0 : -Infinity)));
    chart.box(x - 7, top, 14, bottom - top, "accent", 0.3);
  }

  grab(event) {
    const axis = this.axes.find((_, i) => Math.abs(this.x(i) - event.offsetX) < 24);
    if (!axis) return;
    this.anchor = { axis, value: this.valueAt(axis.scale, event.offsetY), y: event.offsetY };
    this.chart.node.setPointerCapture(event.pointerId);
    if (this.ranges.delete(axis.key)) this.onSelect();
  }

  drag(event) {
    if (!this.anchor || Math.abs(event.offsetY - this.anchor.y) < 3) return;
    const { axis, value } = this.anchor;
    const [low, high] = extent([value, this.valueAt(axis.scale, event.offsetY)]);
    this.ranges.set(axis.key, { get: axis.get, low, high });
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(this.onSelect);
  }
}
