// The page of a tuning run.

import { Chart, meritColour, meritKey, seriesChart } from "./chart.js";
import { Card, colourKey, el, facts, openDialog, setProgressTile, setTile, stateMark, Switch, tile } from "./elements.js";
import { ModelCards } from "./model.js";
import { ParallelCoordinates } from "./parallel.js";
import { HistoryCard, metricScale, ScatterCard } from "./plots.js";
import { parameterScale, Scale } from "./scale.js";
import { TableCard } from "./table.js";
import { runningTime, setTimeTiles, Timeline } from "./timeline.js";
import { aim, count, duration, extent, groupBy, isNumber, plural, show, thin } from "./values.js";

const MOST_PARAMETERS = 30;
const TRIAL_TONES = { completed: "good", failed: "bad", stopped: "stopped", running: "running", pending: "pending" };

export class StudyView {
  constructor(source) {
    const pick = (trial) => this.openTrial(trial);
    this.source = source;
    this.tiles = ["best", "progress", "time", "workers"].map(tile);
    this.history = new HistoryCard(this, () => (this.history.draw(), this.drawSelection(), this.model.draw()));
    this.scatter = new ScatterCard(this);
    this.copy = this.copyButton(() => this.chosen);
    this.whose = new Switch(() => this.drawWinner());
    this.winner = new Card("winner", "Best parameters", 4, this.copy);
    this.parallel = new ParallelCoordinates(() => this.drawSelection());
    this.model = new ModelCards(this);
    this.curves = new Card("curves", "Learning curves", 12);
    this.curvesChart = new Chart("The values that trials reported as they ran");
    this.timeline = new Timeline((trial) => this.describe(trial), pick);
    this.failures = new Card("failures", "Failures", 12);
    this.table = new TableCard("trials", "Trials", 15, pick);
    const { importance, slices } = this.model;
    const cards = [this.history, this.winner, this.scatter, this.failures, this.parallel, importance, slices, this.curves, this.timeline, this.table];
    this.nodes = [...this.tiles, ...cards.map((card) => card.node)];
    this.curves.node.hidden = true;
  }

  update(run, trials, changed) {
    Object.assign(this, { run, trials });
    if (changed) this.arrange();
    this.clock = runningTime(trials, run.now, run.run_starts);
    setTimeTiles(this.tiles[2], this.tiles[3], this.clock, "trial");
    this.timeline.update(this.clock);
    this.source.follow("curves", (curves) => this.drawCurves(curves));
    this.source.follow("model", (first) => {
      this.model.models = [first, ...first.others];
      this.model.draw();
      if (this.parameters.length > MOST_PARAMETERS) this.drawSelection();
    });
    if (!changed) return;
    setProgressTile(this.tiles[1], "Trials", trials.map((trial) => this.standing(trial)), run.budget);
    this.placeCards();
    if (this.several && this.leaders.size) this.drawFront();
    else this.drawWinner();
    this.history.draw();
    this.scatter.draw();
    if (!this.model.models) this.model.draw();
    this.drawSelection();
    this.drawFailures();
  }

  /** Sort the trials into groups. The `leaders` are the Pareto front, or the one best trial. */
  arrange() {
    const { run, trials } = this;
    this.parameters = run.space.map((p, index) => ({ ...p, index, key: `parameter ${p.name}`, get: (t) => t.params[index] }));
    const reader = (index) => (index ? (t) => t.others?.[index - 1] : (t) => t.value);
    this.metrics = run.metrics.map((m, index) => ({ ...m, index, key: `metric ${m.name}`, get: reader(index), isMetric: true }));
    this.objectives = this.metrics.filter((metric) => metric.sign);
    this.several = this.objectives.length > 1;
    this.numbered = new Map(trials.map((trial) => [trial.id, trial]));
    this.leaders = new Set(run.front.slice(0, this.several ? Infinity : 1).map((id) => this.numbered.get(id)));
    for (const trial of trials) Object.assign(trial, this.several && this.leaders.has(trial) ? { label: "on the front", tone: "best" } : this.standing(trial));
    const completed = trials.filter((t) => t.state === "completed" && t.value != null);
    this.infeasible = completed.filter((trial) => trial.broken);
    this.failed = trials.filter((trial) => trial.state === "failed");
    this.ranked = rank(completed.filter((trial) => !trial.broken), this.objectives, this.leaders);
    this.completed = [...this.ranked, ...this.infeasible];
  }

  standing({ state, broken }) {
    if (broken) return { label: "infeasible", tone: "infeasible" };
    return { label: state === "completed" && this.run.constraints.length ? "feasible" : state, tone: TRIAL_TONES[state] ?? "pending" };
  }

  /** With several objectives the Pareto plot is the result, so it comes first. */
  placeCards() {
    const [first, second] = (this.several ? [this.scatter, this.history] : [this.history, this.scatter]).map((card) => card.node);
    if (this.winner.node.previousSibling !== first) this.winner.node.before(first);
    if (this.winner.node.nextSibling !== second) this.winner.node.after(second);
    first.style.setProperty("--span", 8);
    second.style.setProperty("--span", 12);
  }

  /** What a trial has for a parameter: null if that is inactive. */
  valueOf(trial, { get, choices, labels }) {
    const at = get(trial);
    return at == null || !labels ? at : isNumber(choices[at]) ? choices[at] : labels[at];
  }

  /** A parameter's value, to `digits` digits of its range, however narrow that is. */
  spell(trial, p, digits) {
    const narrowness = p.labels ? 0 : Math.log10(Math.abs(p.low) / (p.high - p.low || 1));
    return show(this.valueOf(trial, p), Math.min(17, digits + Math.max(0, Math.ceil(narrowness))));
  }

  describe(trial) {
    const measured = this.metrics.filter((m, i) => (m.required || i < 6) && m.get(trial) != null);
    const outcome = trial.value != null ? measured.map((m) => `${m.name} ${show(m.get(trial), 7)}`).join(", ") : (trial.reason ?? "");
    const settings = this.leading(8, this.active(trial)).map((p) => `${p.name} = ${this.spell(trial, p, 4)}`);
    const broken = trial.broken && `breaks ${trial.broken.join(" and ")}`;
    return [`Trial ${trial.id}, ${trial.label}`, outcome.slice(0, 200), broken, ...settings].filter(Boolean).join("\n");
  }

  active(trial) {
    return this.parameters.filter((p) => p.get(trial) != null);
  }

  /** The `most` most important parameters, in the order of the space. */
  leading(most, parameters = this.parameters) {
    return parameters.toSorted((a, b) => this.model.share(b) - this.model.share(a)).slice(0, most).sort((a, b) => a.index - b.index);
  }

  parameterFacts(trial) {
    return facts(this.active(trial).map((p) => [p.name, this.spell(trial, p, 7)]));
  }

  drawWinner() {
    if (!this.leaders.size && this.infeasible.length) return this.drawNearestMiss();
    const [best, advice, { name, sign }] = [this.ranked[0], this.run.recommended, this.objectives[0]];
    const title = this.several ? "Pareto front" : `Best ${this.run.constraints.length ? "feasible " : ""}${name}`;
    setTile(this.tiles[0], title, best ? show(best.value, 6) : "–", this.several ? "" : best ? `Trial ${best.id}; ${aim(sign)}` : aim(sign));
    const differs = advice && advice.trial !== best?.id;
    const advised = this.whose.offer(differs ? ["recommended", "best observed"] : ["best observed"]) === "recommended";
    this.headWinner(this.several ? "Pareto front" : "Best parameters", advised ? this.numbered.get(advice.trial) : best);
    if (!this.chosen) return this.winner.empty("No trial has completed yet.");
    const why = advised && `The best value may be luck. The model prefers this trial, and expects ${show(advice.value, 4)} ± ${show(advice.std, 2)} of it.`;
    const others = this.ranked.slice(1, 4).map((trial) => [this.link(trial), show(trial.value, 6)]);
    const below = advised ? el("p.hint", why) : others.length > 0 && [el("h3", "Next best"), facts(others)];
    this.winner.set(`Trial ${this.chosen.id}`, el("div.tall", this.whose.node, this.parameterFacts(this.chosen), this.metricFacts(this.chosen), below));
  }

  drawNearestMiss() {
    const miss = this.numbered.get(this.run.misses[0]);
    setTile(this.tiles[0], this.several ? "Pareto front" : `Best feasible ${this.objectives[0].name}`, "–", "Nothing is feasible yet");
    this.headWinner("Nearest miss", miss);
    const why = el("p.hint", `Nothing is feasible yet. This trial breaks ${miss.broken.join(" and ")}.`);
    this.winner.set(`Trial ${miss.id}`, el("div.tall", why, this.parameterFacts(miss), this.metricFacts(miss)));
  }

  drawFront() {
    const front = [...this.leaders];
    setTile(this.tiles[0], "Pareto front", plural(front.length, "trial"), this.objectives.map(({ name, sign }) => `${sign > 0 ? "low" : "high"} ${name}`).join(", "));
    this.headWinner("Pareto front", null);
    const line = (trial) => el("tr", el("td", this.link(trial)), this.objectives.map((m) => el("td.number", show(m.get(trial), 4))));
    const table = el("table", el("tr", el("th"), this.objectives.map((m) => el("th.number", m.name))), thin(front, 100).map(line));
    this.winner.set(front.length > 100 ? "100 of them, evenly spread." : "Click a trial for its parameters.", el("div.tall", table));
  }

  headWinner(title, chosen) {
    this.winner.title.textContent = title;
    this.chosen = chosen;
    this.copy.hidden = !chosen || !navigator.clipboard;
  }

  metricFacts(trial) {
    return this.metrics.length > 1 && [el("h3", "Metrics"), facts(this.metrics.map((m) => [m.name, show(m.get(trial), 6)]))];
  }

  link(trial) {
    return el("button.link", { onclick: () => this.openTrial(trial) }, `trial ${trial.id}`);
  }

  copyButton(whose) {
    const onclick = async () => {
      const value = (p) => (p.choices ? p.choices[p.get(whose())] : p.get(whose()));
      await navigator.clipboard.writeText(JSON.stringify(Object.fromEntries(this.active(whose()).map((p) => [p.name, value(p)]))));
      button.textContent = "Copied";
      setTimeout(() => (button.textContent = "Copy as JSON"), 1500);
    };
    const button = el("button.link", { onclick, hidden: !navigator.clipboard }, "Copy as JSON");
    return button;
  }

  drawSelection() {
    const parameters = this.leading(MOST_PARAMETERS);
    const plotted = this.metrics.filter((m) => m.required || m.key === this.history.picker.key);
    const axes = [
      ...parameters.map((p) => ({ ...p, scale: parameterScale(p) })),
      ...plotted.map((m) => ({ ...m, scale: metricScale(m, this, { log: this.history.isLog(m), pad: 0 }) })),
    ];
    this.parallel.update(axes, this);
    const order = (p) => (p.type === "ordinal" ? p.get : null);
    const columns = [
      { title: "trial", get: (t) => t.id },
      { title: "state", get: (t) => t.label, cell: stateMark },
      ...this.metrics.map((m) => ({ title: m.name, get: m.get, cell: (t) => show(m.get(t), 7) })),
      ...parameters.map((p) => ({ title: p.name, get: (t) => this.valueOf(t, p), cell: (t) => this.spell(t, p, 4), order: order(p) })),
      { title: "took", get: trialSeconds, cell: (t) => duration(trialSeconds(t)) },
      ...(this.trials.some((t) => t.attempts) ? [{ title: "attempts", get: (t) => t.attempts ?? 1 }] : []),
      { title: "worker", get: (t) => t.worker },
      ...(this.trials.some(remark) ? [{ title: "reason", get: remark }] : []),
    ];
    const rows = this.trials.filter((trial) => this.parallel.selects(trial)).reverse();
    const hint = this.parallel.ranges.size ? "Only those selected in the parallel coordinates." : "Newest first. Click a row for its output, or a heading to sort.";
    this.table.update(columns, rows, hint, this.several ? null : this.ranked[0]?.id);
  }

  drawFailures() {
    this.failures.node.hidden = !this.failed.length;
    // Reasons that differ only in their numbers are one reason.
    const groups = [...groupBy(this.failed, (t) => (t.reason ?? "").replace(/\d[\d.e+-]*/g, "#")).values()];
    groups.sort((a, b) => b.length - a.length);
    const entry = (group) =>
      el(
        "div.reason",
        el("b", `${count(group.length)}×`),
        el("code", group[0].reason ?? "no reason recorded"),
        el("span.hint", group.slice(0, 8).map((trial) => this.link(trial)), group.length > 8 && `and ${count(group.length - 8)} more`),
      );
    const more = groups.length > 8 ? ` The 8 commonest of ${count(groups.length)} reasons are shown.` : "";
    this.failures.set(`${plural(this.failed.length, "trial")} failed.${more}`, groups.slice(0, 8).map(entry));
  }

  drawCurves({ curves, count: all }) {
    this.curves.node.hidden = !curves.length;
    if (!curves.length) return;
    const some = curves.length < all ? ` ${curves.length} of ${count(all)} are drawn: the running, the best and the latest.` : "";
    const known = curves.map(([id, points]) => [this.numbered.get(id), points]).filter(([trial]) => trial);
    const any = (state) => known.some(([trial]) => trial.state === state) && state;
    const states = colourKey(...["running", "stopped", "failed"].map((state) => [TRIAL_TONES[state], any(state)]));
    const broken = colourKey(["infeasible", known.some(([trial]) => trial.broken) && "infeasible"]);
    this.curves.set([any("completed") && meritKey(this.several ? "front" : "best"), broken, states, some], this.curvesChart.node);
    const height = (trial) => (trial.state === "running" ? 0.999 : (trial.merit ?? -1));
    known.sort(([a], [b]) => height(a) - height(b));
    const points = known.flatMap(([, curve]) => curve);
    this.curvesChart.show(280, (chart) => {
      chart.axes(new Scale(extent(points.map((p) => p[0])), { whole: true }), new Scale(extent(points.map((p) => p[1])), { pad: 0.04 }), "step");
      for (const [trial, curve] of known) {
        const best = this.leaders.has(trial);
        const tone = best ? "best" : trial.tone === "good" ? meritColour(trial.merit) : trial.tone;
        const pixels = chart.pixels(curve);
        chart.line(pixels, tone, best && !this.several ? 2.5 : 1.4, best ? 1 : 0.8);
        if (trial.state !== "completed") chart.dot(...pixels.at(-1), 2.5, tone);
        for (const [x, y] of pixels) chart.target(x, y, () => this.describe(trial), () => this.openTrial(trial));
      }
    });
  }

  async openTrial(trial) {
    const detail = await this.source.detail(trial.id);
    const metrics = detail.metrics?.length ? detail.metrics : this.metrics.map((m) => [m.name, m.get(trial)]);
    const summary = [
      ["state", stateMark(trial)],
      ...(trial.broken ?? []).map((text) => ["breaks", text]),
      ...metrics.map(([name, value]) => [name, show(value, 12)]),
      ["attempts", show(trial.attempts)],
      ["batch", show(trial.batch)],
      ["worker", show(trial.worker)],
      ["started", trial.started ? new Date(1000 * trial.started).toLocaleString() : ""],
      ["took", duration(trialSeconds(trial))],
    ];
    openDialog(
      `Trial ${trial.id}`,
      el("div.grid", facts(summary), el("div", this.parameterFacts(trial), this.copyButton(() => trial))),
      detail.folder && [el("h3", "Folder"), el("pre", detail.folder)],
      trial.reason && [el("h3", "Reason"), el("pre", detail.reason ?? trial.reason)],
      detail.curve?.length ? [el("h3", "Learning curve"), seriesChart([["value", detail.curve]], "step", false, 200)] : null,
      detail.output ? [el("h3", "Output"), el("pre", detail.output)] : null,
      detail.missing && el("p.hint", detail.missing),
    );
  }
}

const trialSeconds = (trial) => (trial.finished != null && trial.started != null ? trial.finished - trial.started : null);

const remark = (trial) => (trial.broken ? `breaks ${trial.broken.join(" and ")}` : trial.reason);

/** The trials in order, each with a `merit` up to 1: the leaders, then the rest by their mean place. */
function rank(trials, objectives, leaders) {
  const places = new Map(trials.map((trial) => [trial, 0]));
  for (const { get, sign } of objectives) {
    trials.sort((a, b) => sign * (get(a) - get(b)) || a.id - b.id);
    trials.forEach((trial, place) => places.set(trial, places.get(trial) + place));
  }
  trials.sort((a, b) => leaders.has(b) - leaders.has(a) || places.get(a) - places.get(b));
  trials.forEach((trial, place) => (trial.merit = 1 - place / trials.length));
  return trials;
}
