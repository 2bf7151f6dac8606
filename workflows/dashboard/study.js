// The page of a tuning run.

const MOST_PARAMETERS = 30;
const MOST_SLICES = 12;
const TRIAL_TONES = { completed: "good", failed: "bad", stopped: "stopped", running: "running", pending: "pending" };

class StudyView {
  constructor(source) {
    const pick = (trial) => this.openTrial(trial);
    this.source = source;
    this.tiles = ["best", "progress", "time", "workers"].map(tile);
    this.xSwitch = new Switch(() => this.drawHistory());
    this.ySwitch = new Switch(() => (this.drawHistory(), this.drawSelection(), this.drawModel(this.model)));
    this.history = new Card("history", "Best value so far", 8, this.xSwitch.node, this.ySwitch.node);
    this.historyChart = new Chart("The value of each trial, and the best so far");
    this.copy = el("button.link", { onclick: () => this.copyParameters() }, "Copy as JSON");
    this.whose = new Switch(() => this.drawWinner());
    this.winner = new Card("winner", "Best parameters", 4, this.copy);
    this.parallel = new ParallelCoordinates(() => this.drawSelection());
    this.importance = new Card("importance", "Parameter importance", 4);
    this.slices = new Card("slices", "Slices of the posterior", 12);
    this.curves = new Card("curves", "Learning curves", 12);
    this.curvesChart = new Chart("The values that trials reported as they ran");
    this.timeline = new Timeline((trial) => this.describe(trial), pick);
    this.failures = new Card("failures", "Failures", 12);
    this.table = new TableCard("trials", "Trials", 15, pick);
    const cards = ["history", "winner", "failures", "parallel", "importance", "slices", "curves", "timeline", "table"];
    this.nodes = [...this.tiles, ...cards.map((name) => this[name].node)];
    this.curves.node.hidden = true;
    this.drawModel({ note: "Reading the model…" });
  }

  update(run, trials, changed) {
    Object.assign(this, { run, trials, sign: run.direction === "maximize" ? -1 : 1 });
    this.parameters = run.space.map((parameter, index) => ({ ...parameter, index }));
    for (const trial of trials) Object.assign(trial, { label: trial.state, tone: TRIAL_TONES[trial.state] ?? "pending" });
    this.clock = runningTime(trials, run.now);
    setTimeTiles(this.tiles[2], this.tiles[3], this.clock, "trial");
    this.timeline.update(this.clock);
    this.source.follow("curves", (curves) => this.drawCurves(curves));
    this.source.follow("model", (model) => {
      this.drawModel(model);
      if (this.parameters.length > MOST_PARAMETERS) this.drawSelection();
    });
    if (!changed) return;
    this.ranked = trials.filter((t) => t.state === "completed" && t.value != null);
    this.ranked.sort((a, b) => this.sign * (a.value - b.value) || a.id - b.id);
    this.ranked.forEach((trial, rank) => (trial.merit = 1 - rank / this.ranked.length));
    this.failed = trials.filter((trial) => trial.state === "failed");
    setProgressTile(this.tiles[1], "Trials", trials, run.budget);
    this.drawWinner();
    this.drawHistory();
    this.drawSelection();
    this.drawFailures();
  }

  valueOf(trial, { index, labels }) {
    return labels ? labels[trial.params[index]] : trial.params[index];
  }

  /** A parameter's value, to `digits` digits of its range, however narrow that is. */
  spell(trial, p, digits) {
    const narrowness = p.labels ? 0 : Math.log10(Math.abs(p.low) / (p.high - p.low || 1));
    return show(this.valueOf(trial, p), Math.min(17, digits + Math.max(0, Math.ceil(narrowness))));
  }

  describe(trial) {
    const outcome = trial.value != null ? `value ${show(trial.value, 7)}` : (trial.reason ?? "");
    const settings = this.leading(8).map((p) => `${p.name} = ${this.spell(trial, p, 4)}`);
    return [`Trial ${trial.id}, ${trial.state}`, outcome.slice(0, 200), ...settings].filter(Boolean).join("\n");
  }

  /** The `most` most important parameters, in the order of the space. */
  leading(most) {
    const share = (p) => this.model.importance?.[p.index] ?? 0;
    return this.parameters.toSorted((a, b) => share(b) - share(a)).slice(0, most).sort((a, b) => a.index - b.index);
  }

  parameterFacts(trial) {
    return facts(this.parameters.map((p) => [p.name, this.spell(trial, p, 7)]));
  }

  drawWinner() {
    const [best, advice] = [this.ranked[0], this.run.recommended];
    const aim = this.sign > 0 ? "lower is better" : "higher is better";
    setTile(this.tiles[0], "Best value", best ? show(best.value, 6) : "–", best ? `Trial ${best.id}; ${aim}` : aim);
    const differs = advice && advice.trial !== best?.id;
    const advised = this.whose.offer(differs ? ["recommended", "best observed"] : ["best observed"]) === "recommended";
    this.chosen = advised ? this.trials.find((trial) => trial.id === advice.trial) : best;
    this.copy.hidden = !this.chosen || !navigator.clipboard;
    if (!this.chosen) return this.winner.empty("No trial has completed yet.");
    const why = advised && `The best value may be luck. The model prefers this trial, and expects ${show(advice.value, 4)} ± ${show(advice.std, 2)} of it.`;
    const others = this.ranked.slice(1, 4).map((trial) => [this.link(trial), show(trial.value, 6)]);
    const below = advised ? el("p.hint", why) : others.length > 0 && [el("h3", "Next best"), facts(others)];
    this.winner.set(`Trial ${this.chosen.id}`, el("div.tall", this.whose.node, this.parameterFacts(this.chosen), below));
  }

  link(trial) {
    return el("button.link", { onclick: () => this.openTrial(trial) }, `trial ${trial.id}`);
  }

  async copyParameters() {
    const value = (p) => (p.choices ? p.choices[this.chosen.params[p.index]] : this.chosen.params[p.index]);
    await navigator.clipboard.writeText(JSON.stringify(Object.fromEntries(this.parameters.map((p) => [p.name, value(p)]))));
    this.copy.textContent = "Copied";
    setTimeout(() => (this.copy.textContent = "Copy as JSON"), 1500);
  }

  /** A scale for values on which a few very bad trials do not flatten all the others. */
  valueScale(pad) {
    const values = this.ranked.map((trial) => trial.value);
    const [low, high] = extent(values);
    const usual = high / low > 30 && this.sign > 0 ? "log" : "linear";
    const positive = low > 0 && values.length > 0;
    this.log = this.ySwitch.offer(positive ? ["linear", "log"] : ["linear"], positive ? usual : "linear") === "log";
    if (this.log) return new Scale([low, high], { log: true, pad });
    const poor = values[Math.floor(0.9 * values.length)];
    const fence = poor + 1.5 * (poor - values[0]);
    const worst = values.findLast((value) => this.sign * value <= this.sign * fence);
    return new Scale(worst === values[0] ? [low, high] : extent([values[0], worst]), { pad });
  }

  drawHistory() {
    const timed = this.xSwitch.offer(this.clock.ran.length ? ["time", "trial"] : ["trial"]) === "time";
    if (!this.ranked.length) return this.history.empty(this.failed.length ? "Every trial so far has failed. The reasons are below." : "Waiting for the first result.");
    const at = (trial) => (timed ? (trial.to ?? 0) : trial.id);
    const shown = [...this.ranked, ...this.failed].sort((a, b) => at(a) - at(b));
    const scale = this.valueScale(0.06);
    const beyond = (trial) => Math.abs(scale.fraction(trial.value) - 0.5) > 0.5;
    const hints = key(["best", "best"], ["good", "trial"], ["bad", this.failed.length && "failed"]);
    this.history.set([hints, this.ranked.some(beyond) && "Triangles are off the scale."], this.historyChart.node);
    this.historyChart.show(290, (chart) => {
      const x = new Scale([timed ? 0 : at(shown[0]), at(shown.at(-1))], { time: timed, whole: !timed, pad: 0.01 });
      chart.axes(x, scale, timed ? "running time" : "trial");
      const steps = [];
      let best = null;
      for (const trial of shown) {
        const [px, py] = this.markTrial(chart, trial, chart.x(at(trial)), beyond);
        if (trial.state === "failed" || (best && this.sign * trial.value >= this.sign * best.value)) continue;
        steps.push([px, steps.at(-1)?.[1] ?? py], [px, py]);
        best = trial;
      }
      chart.line([...steps, [chart.right, steps.at(-1)[1]]], "best", 2);
      chart.dot(...steps.at(-1), 5, "best");
    });
  }

  markTrial(chart, trial, x, beyond) {
    const crowded = this.ranked.length > 1000;
    const edge = this.sign > 0 ? chart.top : chart.bottom;
    const y = trial.state === "failed" || beyond(trial) ? edge : chart.y(trial.value);
    if (trial.state === "failed") chart.box(x - 1, y - 4, 2, 8, "bad", this.failed.length > 100 ? 0.25 : 1);
    else if (beyond(trial)) chart.area([[x - 4, y + 3 * this.sign], [x + 4, y + 3 * this.sign], [x, y - 4 * this.sign]], "good", 0.55);
    else if (crowded) chart.box(x - 1, y - 1, 2, 2, "good", 0.4);
    else chart.dot(x, y, 3.2, "good", 0.55);
    chart.target(x, y, () => this.describe(trial), () => this.openTrial(trial));
    return [x, y];
  }

  drawSelection() {
    const parameters = this.leading(MOST_PARAMETERS);
    this.parallel.update(parameters, this.ranked, this.valueScale(0), this.failed);
    const columns = [
      { title: "trial", get: (t) => t.id },
      { title: "state", get: (t) => t.state, cell: stateMark },
      { title: "value", get: (t) => t.value, cell: (t) => show(t.value, 7) },
      ...parameters.map((p) => ({ title: p.name, get: (t) => this.valueOf(t, p), cell: (t) => this.spell(t, p, 4) })),
      { title: "took", get: trialSeconds, cell: (t) => duration(trialSeconds(t)) },
      { title: "worker", get: (t) => t.worker },
      ...(this.trials.some((t) => t.reason) ? [{ title: "reason", get: (t) => t.reason }] : []),
    ];
    const rows = this.trials.filter((trial) => this.parallel.selects(trial)).reverse();
    const hint = this.parallel.ranges.size ? "Only those selected in the parallel coordinates." : "Newest first. Click a row for its output, or a heading to sort.";
    this.table.update(columns, rows, hint, this.ranked[0]?.id);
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

  drawModel(model) {
    this.model = model;
    this.slices.node.hidden = !model.slices;
    if (!model.slices) return this.importance.empty(model.note);
    const order = this.parameters.toSorted((a, b) => model.importance[b.index] - model.importance[a.index]);
    const bar = (p) => [
      el("span.clip", { title: p.name }, p.name),
      el("div.meter", el("span", { style: { width: `${100 * model.importance[p.index]}%` } })),
      el("span.number", `${Math.round(100 * model.importance[p.index])}%`),
    ];
    this.importance.set("Share of the model's variation.", el("div.tall", el("div.shares", order.map(bar))));
    const slices = this.leading(MOST_SLICES).map((p) => [p, model.slices[p.index]]);
    const [low, high] = extent(slices.flatMap(([, slice]) => [...slice.low, ...slice.high]).filter(isNumber));
    // A band may reach zero, where a log scale has no room for it.
    const floor = this.log ? Math.max(low, this.ranked.reduce((least, t) => Math.min(least, t.value), high) / 3) : low;
    const scale = new Scale([floor, high], { log: this.log, pad: 0.04 });
    this.sliceCharts ??= Array.from({ length: MOST_SLICES }, () => new Chart("The model along one parameter"));
    const canvases = slices.map(([p, slice], i) => this.sliceCharts[i].show(180, (chart) => paintSlice(chart, p, slice, scale)));
    const columns = slices.length > 6 ? { style: { "--least": "280px" } } : {};
    this.slices.set("The predicted value and its 95% band, as one parameter moves away from the model's favourite trial (orange).", el("div.grid", columns, canvases));
  }

  drawCurves({ curves, count: all }) {
    this.curves.node.hidden = !curves.length;
    if (!curves.length) return;
    const some = curves.length < all ? ` ${curves.length} of ${count(all)} are drawn: the running, the best and the latest.` : "";
    const trials = new Map(this.trials.map((trial) => [trial.id, trial]));
    const known = curves.map(([id, points]) => [trials.get(id), points]).filter(([trial]) => trial);
    const any = (state) => known.some(([trial]) => trial.state === state) && state;
    const states = key(...["running", "stopped", "failed"].map((state) => [TRIAL_TONES[state], any(state)]));
    this.curves.set([any("completed") && meritKey(), states, some], this.curvesChart.node);
    const height = (trial) => (trial.state === "running" ? 0.999 : (trial.merit ?? -1));
    known.sort(([a], [b]) => height(a) - height(b));
    const points = known.flatMap(([, curve]) => curve);
    this.curvesChart.show(280, (chart) => {
      chart.axes(new Scale(extent(points.map((p) => p[0])), { whole: true }), new Scale(extent(points.map((p) => p[1])), { pad: 0.04 }), "step");
      for (const [trial, curve] of known) {
        const best = trial === this.ranked[0];
        const tone = best ? "best" : trial.state === "completed" ? meritColour(trial.merit) : trial.tone;
        const pixels = chart.pixels(curve);
        chart.line(pixels, tone, best ? 2.5 : 1.4, best ? 1 : 0.8);
        if (trial.state !== "completed") chart.dot(...pixels.at(-1), 2.5, tone);
        for (const [x, y] of pixels) chart.target(x, y, () => this.describe(trial), () => this.openTrial(trial));
      }
    });
  }

  async openTrial(trial) {
    const detail = await this.source.detail(trial.id);
    const summary = [
      ["state", stateMark(trial)],
      ["value", show(trial.value, 12)],
      ["batch", show(trial.batch)],
      ["worker", show(trial.worker)],
      ["started", trial.started ? new Date(1000 * trial.started).toLocaleString() : ""],
      ["took", duration(trialSeconds(trial))],
    ];
    openDialog(
      `Trial ${trial.id}`,
      el("div.grid", facts(summary), el("div", this.parameterFacts(trial))),
      trial.reason && [el("h3", "Reason"), el("pre", detail.reason ?? trial.reason)],
      detail.curve?.length ? [el("h3", "Learning curve"), seriesChart([["value", detail.curve]], "step", false, 200)] : null,
      detail.output ? [el("h3", "Output"), el("pre", detail.output)] : null,
      detail.missing && el("p.hint", detail.missing),
    );
  }
}

const trialSeconds = (trial) => (trial.finished != null && trial.started != null ? trial.finished - trial.started : null);

function paintSlice(chart, parameter, { x, mean, low, high, at }, scale) {
  chart.axes(parameterScale(parameter), scale, parameter.name);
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
    const tip = () => `${where}\npredicted ${show(mean[i], 4)} (${show(low[i], 3)} to ${show(high[i], 3)})`;
    chart.target(px, chart.top, tip, null, 0, chart.bottom - chart.top);
  });
}
