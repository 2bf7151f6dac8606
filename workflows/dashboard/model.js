// What the model of an objective says: the parameters' importance, and slices along them.

import { Chart } from "./chart.js";
import { Card, el, Picker } from "./elements.js";
import { parameterScale, Scale } from "./scale.js";
import { extent, isNumber, show } from "./values.js";

const MOST_SLICES = 12;

export class ModelCards {
  constructor(view) {
    const pickers = ["Objective", "Objective of the slices"].map((label, i) => new Picker(label, () => this.choose(pickers[i].key)));
    Object.assign(this, { view, pickers, models: null });
    this.importance = new Card("importance", "Parameter importance", 4, pickers[0].node);
    this.slices = new Card("slices", "Slices of the posterior", 12, pickers[1].node);
    this.charts = Array.from({ length: MOST_SLICES }, () => new Chart("The model along one parameter"));
  }

  choose(key) {
    for (const picker of this.pickers) picker.key = key;
    this.draw();
  }

  /** A parameter's largest share in any objective. */
  share(parameter) {
    return Math.max(0, ...(this.models ?? []).map((model) => model.importance?.[parameter.index] ?? 0));
  }

  draw() {
    const [objective] = this.pickers.map((picker) => picker.offer(this.view.objectives));
    const model = this.models?.[objective.index] ?? { note: "Reading the model…" };
    this.slices.node.hidden = !model.slices;
    if (!model.slices) return this.importance.empty(model.note);
    const order = this.view.parameters.toSorted((a, b) => model.importance[b.index] - model.importance[a.index]);
    const bar = (p) => [
      el("span.clip", { title: p.when ? `${p.name}, when ${p.when}` : p.name }, p.name),
      el("div.meter", el("span", { style: { width: `${100 * model.importance[p.index]}%` } })),
      el("span.number", `${Math.round(100 * model.importance[p.index])}%`),
    ];
    this.importance.set("Share of the model's variation.", el("div.tall", el("div.shares", order.map(bar))));
    const sliced = order.filter((p) => model.slices[p.index]).slice(0, MOST_SLICES).sort((a, b) => a.index - b.index);
    this.drawSlices(objective, sliced.map((p) => [p, model.slices[p.index]]));
  }

  drawSlices(objective, slices) {
    const { completed, history, run } = this.view;
    const log = history.isLog(objective);
    const [low, high] = extent(slices.flatMap(([, slice]) => [...slice.low, ...slice.high]).filter(isNumber));
    // A band may reach zero, where a log scale has no room for it.
    const floor = log ? Math.max(low, Math.min(extent(completed.map(objective.get))[0], high) / 3) : low;
    const scale = new Scale([floor, high], { log, pad: 0.04 });
    const canvases = slices.map(([p, slice], i) => this.charts[i].show(180, (chart) => paintSlice(chart, p, slice, scale)));
    const columns = slices.length > 6 ? { style: { "--least": "280px" } } : {};
    const hint = [
      `The predicted ${objective.name} and its 95% band, as one parameter moves away from the model's favourite trial (orange).`,
      slices.some(([p]) => p.when) && " A conditional one moves from the favourite among the trials that have it.",
      run.constraints.length > 0 && " A slice may leave the feasible region.",
    ];
    this.slices.set(hint, el("div.grid", columns, canvases));
  }
}

function paintSlice(chart, parameter, { x, mean, low, high, at, through }, scale) {
  chart.axes(parameterScale(parameter), scale, parameter.when ? `${parameter.name}, when ${parameter.when}` : parameter.name);
  const along = (values) => chart.pixels(x.map((value, i) => [value, scale.log ? Math.max(values[i], 10 ** scale.low) : values[i]]));
  const [middle, lower, upper] = [mean, low, high].map(along);
  if (parameter.labels) {
    middle.forEach(([px, py], i) => {
      chart.box(px - 7, upper[i][1], 14, lower[i][1] - upper[i][1], "good", 0.18);
      chart.dot(px, py, 3.5, "good");
    });
  } else {
    chart.area([...upper, ...lower.toReversed()], "good", 0.18);
    chart.line(middle, "good");
  }
  chart.line([[chart.x(at), chart.top], [chart.x(at), chart.bottom]], "best", 1.2);
  middle.forEach(([px], i) => {
    const where = `${parameter.name} = ${parameter.labels?.[x[i]] ?? show(x[i], 4)}`;
    const tip = () => `${where}\npredicted ${show(mean[i], 4)} (${show(low[i], 3)} to ${show(high[i], 3)})\nthrough trial ${through}`;
    chart.target(px, chart.top, tip, null, 0, chart.bottom - chart.top);
  });
}
