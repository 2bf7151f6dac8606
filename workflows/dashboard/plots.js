// The plots of a tuning run's metrics: one over time, and any two against each other.

import { Chart } from "./chart.js";
import { Card, colourKey, el, Picker, Switch } from "./elements.js";
import { parameterScale, Scale } from "./scale.js";
import { aim, count, extent, isNumber } from "./values.js";

/** Whether values are best seen on a log scale, if they can be. */
function offerLog(toggle, [low, high], suits) {
  const positive = low > 0 && low <= high;
  return toggle.offer(positive ? ["linear", "log"] : ["linear"], positive && suits && high / low > 30 ? "log" : "linear") === "log";
}

/** A scale for a metric on which a few very bad trials do not flatten all the others. */
export function metricScale(metric, { completed, leaders }, { log, pad }) {
  const values = completed.map(metric.get).filter(isNumber);
  if (log || !metric.sign || !values.length) return new Scale(extent(values), { log, pad });
  values.sort((a, b) => metric.sign * (a - b));
  const poor = values[Math.floor(0.9 * values.length)];
  const fence = poor + 1.5 * (poor - values[0]);
  const worst = values.findLast((value) => metric.sign * value <= metric.sign * fence);
  return new Scale(extent(worst === values[0] ? values : [values[0], worst, ...[...leaders].map(metric.get)]), { pad });
}

/** The numbers with which constraints such as "size <= 800" compare a metric. */
function limitsOf(metric, constraints) {
  const chains = constraints.map((text) => text.split(/[<>]=?/).map((part) => part.trim()));
  const beside = (parts) => parts.filter((_, i) => [parts[i - 1], parts[i + 1]].includes(metric.name));
  return chains.flatMap(beside).map((part) => Number(part.replaceAll("_", ""))).filter(Number.isFinite);
}

const onScale = (scale, value) => Math.abs(scale.fraction(value) - 0.5) <= 0.5 + 1e-9;

function markCompleted(chart, trial, x, y, crowded) {
  if (trial.broken) chart.cross(x, y, crowded ? 1.5 : 3, "infeasible", crowded ? 0.5 : 1);
  else if (crowded) chart.box(x - 1, y - 1, 2, 2, "good", 0.4);
  else chart.dot(x, y, 3.2, "good", 0.55);
}

/** One metric of each trial, and for an objective the best feasible value so far. */
export class HistoryCard extends Card {
  constructor(view, onChange) {
    const controls = { picker: new Picker("Metric", onChange), xSwitch: new Switch(onChange), ySwitch: new Switch(onChange) };
    super("history", "", 8, Object.values(controls).map((control) => control.node));
    Object.assign(this, controls, { view, chart: new Chart("A metric of each trial, and the best so far") });
  }

  /** Whether `metric` is on a log scale. The switch holds for the metric that this card shows. */
  isLog(metric) {
    const toggle = metric.key === this.picker.offer(this.view.metrics).key ? this.ySwitch : new Switch();
    return offerLog(toggle, extent(this.view.completed.map(metric.get).filter(isNumber)), metric.sign >= 0);
  }

  draw() {
    const { view } = this;
    const { completed, infeasible, failed } = view;
    const metric = this.picker.offer(view.metrics);
    const timed = this.xSwitch.offer(view.clock.ran.length ? ["time", "trial"] : ["trial"]) === "time";
    const scale = metricScale(metric, view, { log: this.isLog(metric), pad: 0.06 });
    this.title.textContent = metric.sign ? `Best ${metric.name} so far` : `${metric.name} of each trial`;
    if (!completed.length) return this.empty(failed.length ? "Every trial so far has failed. The reasons are below." : "Waiting for the first result.");
    const at = (trial) => (timed ? (trial.to ?? 0) : trial.id);
    const measured = completed.filter((trial) => isNumber(metric.get(trial)));
    if (!measured.length) return this.empty("No trial has a finite value for this metric.");
    const shown = [...measured, ...failed].sort((a, b) => at(a) - at(b));
    const hints = colourKey(["best", metric.sign && view.leaders.size && "best"], ["good", view.leaders.size && "trial"], ["infeasible", infeasible.length && "infeasible"], ["bad", failed.length && "failed"]);
    this.set([hints, measured.some((trial) => !onScale(scale, metric.get(trial))) && "Triangles are off the scale."], this.chart.node);
    this.chart.show(290, (chart) => {
      const x = new Scale([timed ? 0 : at(shown[0]), at(shown.at(-1))], { time: timed, whole: !timed, pad: 0.01 });
      chart.axes(x, scale, timed ? "running time" : "trial");
      for (const limit of limitsOf(metric, view.run.constraints)) chart.dashed([[chart.left, chart.y(limit)], [chart.right, chart.y(limit)]], "muted");
      const steps = [];
      let least = Infinity;
      for (const trial of shown) {
        const [px, py] = this.mark(chart, trial, chart.x(at(trial)), metric, scale);
        if (!metric.sign || trial.state === "failed" || trial.broken || metric.sign * metric.get(trial) >= least) continue;
        steps.push([px, steps.at(-1)?.[1] ?? py], [px, py]);
        least = metric.sign * metric.get(trial);
      }
      if (!steps.length) return;
      chart.line([...steps, [chart.right, steps.at(-1)[1]]], "best", 2);
      chart.dot(...steps.at(-1), 5, "best");
    });
  }

  mark(chart, trial, x, metric, scale) {
    const { view } = this;
    const up = metric.sign || 1;
    const drawn = trial.state !== "failed" && onScale(scale, metric.get(trial));
    const y = drawn ? chart.y(metric.get(trial)) : up > 0 ? chart.top : chart.bottom;
    if (drawn) markCompleted(chart, trial, x, y, view.completed.length > 1000);
    else if (trial.state === "failed") chart.box(x - 1, y - 4, 2, 8, "bad", view.failed.length > 100 ? 0.25 : 1);
    else chart.area([[x - 4, y + 3 * up], [x + 4, y + 3 * up], [x, y - 4 * up]], trial.broken ? "infeasible" : "good", 0.55);
    chart.target(x, y, () => view.describe(trial), () => view.openTrial(trial));
    return [x, y];
  }
}

/** Any metric or parameter against any other. With several objectives it opens on their front. */
export class ScatterCard extends Card {
  constructor(view) {
    const redraw = () => this.draw();
    const sides = ["x", "y"].map((name) => ({ name, picker: new Picker(`${name} axis`, redraw), toggle: new Switch(redraw) }));
    super("scatter", "", 12, sides.map(({ name, picker, toggle }) => el("span.axis", name, picker.node, toggle.node)));
    Object.assign(this, { view, sides, chart: new Chart("The completed trials, on two axes of your choice") });
  }

  axis({ picker, toggle }, usual) {
    const { metrics, parameters, completed } = this.view;
    const item = picker.offer([...metrics, ...parameters], usual);
    const range = extent(completed.map(item.get).filter(isNumber));
    const log = offerLog(toggle, item.isMetric ? range : [0, 0], true);
    return { ...item, scale: item.isMetric ? new Scale(range, { log, pad: 0.04 }) : parameterScale(item, 0.02) };
  }

  draw() {
    const { view } = this;
    const { metrics, completed, leaders, several } = view;
    this.node.hidden = metrics.length < 2;
    if (this.node.hidden) return;
    this.title.textContent = several ? "Pareto plot" : "Metrics against each other";
    const [x, y] = [this.axis(this.sides[0], metrics[1]), this.axis(this.sides[1], metrics[0])];
    const shown = completed.filter((trial) => isNumber(x.get(trial)) && isNumber(y.get(trial)));
    if (!shown.length) return this.empty(completed.length ? "No trial has both of these." : "Waiting for the first result.");
    const hints = colourKey(["best", leaders.size && (several ? "front" : "best")], ["good", leaders.size && "trial"], ["infeasible", view.infeasible.length && "infeasible"]);
    this.set([hints, shown.length < completed.length && `${count(completed.length - shown.length)} lack one of these.`], this.chart.node);
    const label = ({ name, sign }) => (sign ? `${name} (${aim(sign)})` : name);
    this.chart.show(290, (chart) => {
      chart.axes(x.scale, y.scale, label(x), { yLabel: label(y) });
      for (const limit of limitsOf(x, x.isMetric ? view.run.constraints : [])) chart.dashed([[chart.x(limit), chart.top], [chart.x(limit), chart.bottom]], "muted");
      for (const limit of limitsOf(y, y.isMetric ? view.run.constraints : [])) chart.dashed([[chart.left, chart.y(limit)], [chart.right, chart.y(limit)]], "muted");
      const place = (trial) => [chart.x(x.get(trial)), chart.y(y.get(trial))];
      if (view.objectives.length === 2 && x.sign && y.sign && x.key !== y.key) {
        const corners = [...leaders].sort((a, b) => x.sign * (x.get(a) - x.get(b))).map(place);
        chart.line(corners.flatMap(([px, py], i) => [[px, corners[i - 1]?.[1] ?? py], [px, py]]), "best", 1.5, 0.7);
      }
      for (const trial of shown.toReversed()) {
        if (leaders.has(trial)) chart.dot(...place(trial), leaders.size > 200 ? 2.5 : 4.5, "best");
        else markCompleted(chart, trial, ...place(trial), completed.length > 1000);
        chart.target(...place(trial), () => view.describe(trial), () => view.openTrial(trial));
      }
    });
  }
}
