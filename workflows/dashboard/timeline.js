// When and where the rows of a run (trials or jobs) ran.

import { Chart } from "./chart.js";
import { Card, setTile, Switch } from "./elements.js";
import { Scale } from "./scale.js";
import { ascending, count, duration, groupBy } from "./values.js";

/** A gap this long, in seconds, is a pause even if nothing tells that the run was resumed. */
const PAUSE = 300;

/**
 * Gives each row that ran a `from` and a `to`, in seconds of the run with pauses left out.
 * `starts` are the times at which the run began or was resumed, as far as they are known.
 */
export function runningTime(rows, now, starts = []) {
  const end = (row) => row.finished ?? (row.tone === "running" ? Math.max(now, row.started) : null);
  const ran = rows.filter((row) => row.started != null && end(row) != null);
  ran.sort((a, b) => a.started - b.started);
  const pauses = [];
  let offset = ran[0]?.started;
  let latest = offset;
  for (const row of ran) {
    if (row.started - latest > PAUSE || starts.some((start) => latest < start && start <= row.started)) {
      pauses.push(latest - offset);
      offset += row.started - latest;
    }
    latest = Math.max(latest, end(row));
    [row.from, row.to] = [row.started - offset, end(row) - offset];
  }
  const lanes = [...groupBy(ran, (row) => row.worker ?? "unknown")];
  lanes.sort(([a], [b]) => a.localeCompare(b, "en", { numeric: true }));
  return { ran, lanes, pauses, elapsed: ran.length ? latest - offset : 0 };
}

/** The share of their time that workers worked. One that came or went counts while it was there. */
function busyShare({ lanes, elapsed }) {
  let [busy, present] = [0, 0];
  for (const [, rows] of lanes) {
    let reached = rows[0].from;
    for (const row of rows) {
      busy += Math.max(0, row.to - Math.max(row.from, reached));
      reached = Math.max(reached, row.to);
    }
    present += reached - rows[0].from;
  }
  return elapsed && present ? busy / present : null;
}

export function setTimeTiles(timeTile, workerTile, clock, noun) {
  const lengths = clock.ran.filter((row) => row.finished != null).map((row) => row.to - row.from).sort(ascending);
  const median = lengths.length ? `A typical ${noun} takes ${duration(lengths[lengths.length >> 1])}` : "";
  setTile(timeTile, "Running time", clock.ran.length ? duration(clock.elapsed) : "–", median);
  const share = busyShare(clock);
  const busy = share == null ? "" : `Busy ${Math.round(100 * share)}% of their time`;
  setTile(workerTile, "Workers", clock.lanes.length ? count(clock.lanes.length) : "–", busy);
}

export class Timeline extends Card {
  constructor(describe, pick) {
    const span = new Switch(() => this.update(this.clock));
    super("timeline", "Worker timeline", 12, span.node);
    Object.assign(this, { describe, pick, span, chart: new Chart("What each worker ran, and when") });
  }

  update(clock) {
    this.clock = clock;
    const { ran, lanes, pauses, elapsed } = clock;
    const recent = 60 * lanes.length; // About as many as can be told apart.
    const whole = this.span.offer(ran.length > 2 * recent ? ["whole run", "latest"] : ["whole run"]) === "whole run";
    if (!ran.length) return this.empty("Nothing has started yet.");
    const start = whole ? 0 : ran[ran.length - recent].from;
    const height = 34 + Math.min(26 * lanes.length, 420);
    const hint = pauses.length ? "Vertical lines mark pauses, which are left out." : "";
    this.set(hint, this.chart.node);
    this.chart.show(height, (chart) => {
      const labels = lanes.map(([name]) => name.replace(/^\w+:\/\//, "")).reverse();
      const y = new Scale([], { labels });
      y.ticks = () => [...labels.entries()].reverse().filter((_, i) => i % Math.ceil(labels.length / 28) === 0);
      chart.axes(new Scale([start, elapsed || 1], { time: true }), y, null, { grid: false });
      const thickness = (0.74 * (chart.bottom - chart.top)) / lanes.length;
      lanes.forEach(([, rows], lane) => {
        const top = chart.y(lanes.length - 1 - lane) - thickness / 2;
        chart.box(chart.left, top, chart.right - chart.left, thickness, "page");
        for (const row of rows) if (row.to >= start) this.bar(chart, row, top, thickness);
      });
      for (const at of pauses) chart.line([[chart.x(at), chart.top], [chart.x(at), chart.bottom]], "text", 1);
    });
  }

  bar(chart, row, top, thickness) {
    const left = Math.max(chart.x(row.from), chart.left);
    const width = chart.x(row.to) - left;
    chart.box(left, top, width > 3 ? width - 1 : Math.max(width, 0.8), thickness, row.tone);
    const tip = () => `${this.describe(row)}\n${duration(row.to - row.from)} on ${row.worker ?? "an unknown worker"}`;
    chart.target(left, top, tip, () => this.pick(row), width, thickness);
  }
}
