// The page of a run of solver jobs.

import { seriesChart } from "./chart.js";
import { Card, el, facts, setProgressTile, setTile, stateMark, tile } from "./elements.js";
import { TableCard } from "./table.js";
import { runningTime, setTimeTiles, Timeline } from "./timeline.js";
import { count, duration, plural, show } from "./values.js";

function jobTone(job) {
  if (job.state === "done") return job.answered ? "good" : "stopped";
  return ["running", "pending"].includes(job.state) ? job.state : "bad";
}

export class JobsView {
  constructor(source) {
    const pick = (job) => ((this.picked = job.id), this.drawTable(), this.fetchDetail());
    this.source = source;
    this.tiles = ["answers", "progress", "time", "workers"].map(tile);
    this.figures = new Card("figures", "Regret", 12);
    this.table = new TableCard("jobs", "Jobs", 10, pick);
    this.residuals = new Card("residuals", "Residuals by iteration", 8);
    this.result = new Card("result", "Result", 4);
    this.heatmaps = new Card("heatmaps", "Heat maps", 12);
    this.timeline = new Timeline((job) => `${job.id}\n${job.label}`, pick);
    const cards = ["figures", "table", "residuals", "result", "heatmaps", "timeline"];
    this.nodes = [...this.tiles, ...cards.map((name) => this[name].node)];
    this.figures.node.hidden = this.heatmaps.node.hidden = true;
  }

  update(run, jobs, changed) {
    Object.assign(this, { run, jobs });
    const folder = sharedFolder(jobs.map((job) => job.id));
    for (const job of jobs) {
      const short = job.id.startsWith(folder) ? job.id.slice(folder.length) || job.id : job.id;
      Object.assign(job, { short, label: job.status.replaceAll("_", " "), tone: jobTone(job) });
    }
    const clock = runningTime(jobs, run.now);
    setTimeTiles(this.tiles[2], this.tiles[3], clock, "job");
    this.timeline.update(clock);
    this.source.follow("figures", (figures) => this.drawFigures(figures));
    if (changed) {
      const answers = jobs.filter((job) => job.answered).length;
      const without = jobs.filter((job) => ["bad", "stopped"].includes(job.tone)).length;
      setTile(this.tiles[0], "Answered", count(answers), without ? `${plural(without, "job")} ended without an answer` : "");
      setProgressTile(this.tiles[1], "Jobs ended", jobs, jobs.length);
      this.drawTable();
    }
    if (changed || this.current()?.state === "running") this.fetchDetail();
  }

  /** The job that the user picked; until then one that is running, or else the first. */
  current() {
    const find = (test) => this.jobs.find(test);
    return find((job) => job.id === this.picked) ?? find((job) => job.state === "running") ?? find((job) => job.answered) ?? this.jobs[0];
  }

  drawTable() {
    const remark = (job) => job.error ?? job.note;
    const columns = [
      { title: "input", get: (job) => job.id, cell: (job) => job.short },
      { title: "status", get: (job) => job.label, cell: stateMark },
      ...this.run.columns.map((title, i) => ({ title: title.replaceAll("_", " "), get: (job) => job.cells[i], cell: (job) => show(job.cells[i], i ? 4 : 7) })),
      { title: "took", get: (job) => job.seconds, cell: (job) => duration(job.seconds) },
      { title: "worker", get: (job) => job.worker },
      { title: "remark", get: remark },
    ];
    const filled = columns.filter(({ get }) => this.jobs.some((job) => get(job) != null));
    this.table.update(filled, this.jobs, "Click a row to see the job below, or a heading to sort.", this.current()?.id);
  }

  async fetchDetail() {
    const job = this.current();
    if (!job) return;
    const detail = await this.source.detail(job.id);
    const signature = JSON.stringify([job.id, job.state, job.note, detail]);
    if (job.id !== this.current().id || signature === this.shown) return;
    this.shown = signature;
    this.drawResiduals(job, detail);
    this.drawResult(job, detail);
    this.drawHeatmaps(job, detail.heatmaps ?? []);
  }

  drawResiduals(job, { history = [], missing }) {
    const names = [...new Set(history.flatMap(([, values]) => Object.keys(values)))];
    const series = names.map((name) => [name, history.map(([step, values]) => [step, values[name]]).filter(([, v]) => v != null)]);
    // Residuals share a log scale. An objective, or whatever changes sign, gets a scale of its own.
    const isResidual = ([name, points]) => name !== "objective" && points.every(([, v]) => v >= 0) && points.some(([, v]) => v > 0);
    const residuals = series.filter(isResidual).map(([name, points]) => [name, points.filter(([, v]) => v > 0)]);
    const others = series.filter((one) => !isResidual(one) && one[1].length).slice(0, 4);
    const step = this.run.command === "compare" ? "evaluations" : "iteration";
    const charts = others.map((one) => seriesChart([one], step, false));
    if (residuals.length) charts.unshift(seriesChart(residuals, step, true));
    this.residuals.title.textContent = this.run.command === "compare" ? "Progress by evaluation" : "Residuals by iteration";
    if (charts.length) this.residuals.set(job.short, el("div.grid", { style: { "--least": "320px" } }, charts));
    else this.residuals.empty(missing ?? `${job.short} has reported no iterations.`);
  }

  drawResult(job, { fields = {}, details }) {
    const rest = Object.entries(fields).filter(([name]) => !["status", "input"].includes(name));
    const pairs = [["status", stateMark(job)], ["now", job.note ?? ""], ...rest.flatMap(fieldFacts)];
    this.result.set(job.short, el("div.tall", facts(pairs), job.error && el("pre", details ?? job.error)));
  }

  drawHeatmaps(job, heatmaps) {
    this.heatmaps.node.hidden = !heatmaps.length;
    const figure = ({ title, image, low, high, log, ramp }) => {
      const bar = el("i", { style: { background: `linear-gradient(to right, ${ramp})` } });
      const range = low != null && el("div.colours.hint", `≤ ${show(low, 3)}`, bar, `≥ ${show(high, 3)}`, log && " (log scale)");
      return el("figure", el("h3", title), el("img", { src: image, alt: `Heat map: ${title}` }), range);
    };
    this.heatmaps.set(job.short, el("div.grid", { style: { "--least": "260px" } }, heatmaps.map(figure)));
  }

  drawFigures(figures) {
    this.figures.node.hidden = !figures.length;
    const images = figures.map(({ title, image }) => el("img.plot", { src: image, alt: title, title }));
    this.figures.set("", el("div.grid", { style: { "--least": "min(440px, 100%)" } }, images));
  }
}

/** A field as lines of a name and a text. Sparse components show their words. */
function fieldFacts([field, value]) {
  const name = field.replaceAll("_", " ");
  if (Array.isArray(value) && value[0]?.words) return value.map((item, i) => [`component ${i + 1}`, show(item.words)]);
  if (Array.isArray(value) && value.length > 12) return [[name, plural(value.length, "value")]];
  return [[name, show(value, typeof value === "object" ? 4 : 9).slice(0, 400)]];
}

/** The folder that all paths among `names` share, which tells none of them apart. */
function sharedFolder(names) {
  const paths = names.filter((name) => name.includes("/")).sort();
  const [first = "", last = ""] = [paths[0], paths.at(-1)];
  let same = 0;
  // What follows :: names a part of a file.
  while (same < first.split("::")[0].length && first[same] === last[same]) same++;
  return first.slice(0, first.slice(0, same).lastIndexOf("/") + 1);
}
