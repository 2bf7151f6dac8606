// Charts on a canvas, which stays quick with tens of thousands of marks.

import { byId, colourKey, el } from "./elements.js";
import { Scale } from "./scale.js";
import { extent, show } from "./values.js";

const SERIES = ["#2f7de1", "#e8710a", "#1a9e77", "#c2479b", "#8b7fc7", "#a68a00", "#d92d4a", "#5d8896"];
const colours = new Map();

function colour(name) {
  if (!colours.has(name)) {
    colours.set(name, getComputedStyle(document.body).getPropertyValue(`--${name}`).trim() || name);
  }
  return colours.get(name);
}

/** The colour of a merit from 0 (worst) to 1 (best). */
export function meritColour(merit) {
  const t = 2 * merit ** 2; // Most of the contrast goes to the best trials.
  const ends = t < 1 ? ["ramp-worst", "ramp-middle"] : ["ramp-middle", "ramp-best"];
  const [from, to] = ends.map((name) => colour(name).match(/\w\w/g).map((hex) => parseInt(hex, 16)));
  return `rgb(${from.map((c, i) => Math.round(c + (to[i] - c) * (t < 1 ? t : t - 1)))})`;
}

export const meritKey = (best = "best") => colourKey(["best", best], ["better", "better"], ["worse", "worse"]);

const redrawOnResize = new ResizeObserver((entries) => entries.forEach((entry) => entry.target.chart.draw()));

matchMedia("(prefers-color-scheme: dark)").onchange = () => {
  colours.clear();
  for (const canvas of document.querySelectorAll("canvas")) canvas.chart.draw();
};

export class Chart {
  constructor(label) {
    this.node = el("canvas", { role: "img", ariaLabel: label, chart: this });
    this.pen = this.node.getContext("2d");
    this.targets = [];
    this.node.onmousemove = (event) => this.hover(event);
    this.node.onmouseleave = () => (byId("tooltip").hidden = true);
    this.node.onclick = (event) => this.targetAt(event)?.pick?.();
    redrawOnResize.observe(this.node);
  }

  /** Paint with `painter(chart)` now, and again whenever the canvas changes size. */
  show(height, painter) {
    Object.assign(this, { height, painter });
    this.node.style.height = `${height}px`;
    this.draw();
    return this.node;
  }

  draw() {
    this.width = this.node.clientWidth;
    if (!this.width || !this.painter) return;
    this.node.width = Math.round(this.width * devicePixelRatio);
    this.node.height = Math.round(this.height * devicePixelRatio);
    this.pen.scale(devicePixelRatio, devicePixelRatio);
    this.pen.font = `11px ${getComputedStyle(document.body).fontFamily}`;
    this.pen.textBaseline = "middle";
    this.pen.lineJoin = "round";
    this.targets = [];
    this.painter(this);
  }

  /** Draw axes, and clip to them. From then on `x` and `y` turn values into pixels. */
  axes(xScale, yScale, xLabel, { grid = true, yLabel } = {}) {
    const yTicks = yScale.ticks(this.height / 34);
    const widest = Math.max(0, ...yTicks.map(([, label]) => this.pen.measureText(label).width));
    this.left = Math.min(widest, 150) + 10;
    [this.right, this.top, this.bottom] = [this.width - 14, yLabel ? 26 : 8, this.height - (xLabel ? 38 : 22)];
    this.x = (value) => this.left + xScale.fraction(value) * (this.right - this.left);
    this.y = (value) => this.bottom - yScale.fraction(value) * (this.bottom - this.top);
    for (const [value, label] of yTicks) {
      if (grid) this.line([[this.left, this.y(value)], [this.right, this.y(value)]], "line", 1);
      this.text(label, this.left - 7, this.y(value), { align: "right", room: 150 });
    }
    const xTicks = xScale.ticks((this.right - this.left) / (xScale.time ? 90 : 48) / (this.width > 400 ? 1.4 : 1));
    const room = (this.right - this.left) / xTicks.length - 4;
    for (const [value, label] of xTicks) {
      this.line([[this.x(value), this.bottom], [this.x(value), this.bottom + 4]], "pending", 1);
      this.text(label, this.x(value), this.bottom + 14, xScale.labels ? { room } : {});
    }
    this.line([[this.left, this.bottom], [this.right, this.bottom]], "pending", 1);
    if (yLabel) this.text(yLabel, 0, 8, { align: "left", room: this.width - 40, tone: "text" });
    if (xLabel) this.text(xLabel, (this.left + this.right) / 2, this.height - 8, { room: this.width - 40, tone: "text" });
    this.pen.beginPath();
    this.pen.rect(this.left - 6, this.top - 6, this.right - this.left + 12, this.bottom - this.top + 12);
    this.pen.clip();
  }

  text(text, x, y, { align = "center", room = Infinity, tone = "muted", halo = false } = {}) {
    let shown = text;
    // Long names often share their start, so it is the middle that goes.
    for (let n = Math.min(text.length - 1, 120); n > 1 && this.pen.measureText(shown).width > room; n--) {
      shown = `${text.slice(0, n >> 1)}…${text.slice((n >> 1) - n)}`;
    }
    const half = this.pen.measureText(shown).width / 2;
    if (align === "center") x = Math.max(half, Math.min(x, this.width - half));
    Object.assign(this.pen, { textAlign: align, fillStyle: colour(tone), strokeStyle: colour("card"), lineWidth: 3, globalAlpha: 1 });
    if (halo) this.pen.strokeText(shown, x, y);
    this.pen.fillText(shown, x, y);
  }

  trace(pixels) {
    this.pen.beginPath();
    for (const [x, y] of pixels) this.pen.lineTo(x, y);
  }

  line(pixels, tone, lineWidth = 2, globalAlpha = 1) {
    this.trace(pixels);
    Object.assign(this.pen, { strokeStyle: colour(tone), lineWidth, globalAlpha }).stroke();
  }

  area(pixels, tone, globalAlpha = 1) {
    this.trace(pixels);
    Object.assign(this.pen, { fillStyle: colour(tone), globalAlpha }).fill();
  }

  box(x, y, width, height, tone, globalAlpha = 1) {
    Object.assign(this.pen, { fillStyle: colour(tone), globalAlpha }).fillRect(x, y, width, height);
  }

  dot(x, y, radius, tone, globalAlpha = 1) {
    this.pen.beginPath();
    this.pen.arc(x, y, radius, 0, 2 * Math.PI);
    Object.assign(this.pen, { fillStyle: colour(tone), globalAlpha }).fill();
  }

  cross(x, y, radius, tone, globalAlpha = 1) {
    for (const slope of [-1, 1]) this.line([[x - radius, y - slope * radius], [x + radius, y + slope * radius]], tone, 1.4, globalAlpha);
  }

  dashed(pixels, tone) {
    this.pen.setLineDash([5, 4]);
    this.line(pixels, tone, 1);
    this.pen.setLineDash([]);
  }

  pixels(points) {
    return points.map(([x, y]) => [this.x(x), this.y(y)]);
  }

  /** Give a point or a box a tooltip, and perhaps something to do on a click. */
  target(x, y, tip, pick, width = 0, height = 0) {
    this.targets.push({ x, y, width, height, tip, pick });
  }

  targetAt({ offsetX, offsetY }) {
    let [nearest, least] = [null, 14];
    for (const target of this.targets) {
      const dx = Math.max(target.x - offsetX, 0, offsetX - target.x - target.width);
      const dy = Math.max(target.y - offsetY, 0, offsetY - target.y - target.height);
      if (Math.hypot(dx, dy) <= least) [nearest, least] = [target, Math.hypot(dx, dy)];
    }
    return nearest;
  }

  hover(event) {
    const [target, tooltip] = [this.targetAt(event), byId("tooltip")];
    tooltip.hidden = !target;
    this.node.style.cursor = target?.pick ? "pointer" : "";
    if (!target) return;
    tooltip.textContent = target.tip().slice(0, 600);
    tooltip.style.left = `${Math.max(0, Math.min(event.clientX + 14, innerWidth - tooltip.offsetWidth - 20))}px`;
    tooltip.style.top = `${Math.min(event.clientY + 14, innerHeight - tooltip.offsetHeight - 8)}px`;
  }
}

/** A chart of named series of [x, y], with a legend. */
export function seriesChart(series, xLabel, log, height = 260) {
  const points = series.flatMap(([, values]) => values);
  const canvas = new Chart(series.map(([name]) => name).join(", ")).show(height, (chart) => {
    const x = new Scale(extent(points.map((p) => p[0])), { whole: true });
    chart.axes(x, new Scale(extent(points.map((p) => p[1])), { log, pad: 0.05 }), xLabel);
    series.forEach(([name, values], i) => {
      chart.line(chart.pixels(values), SERIES[i % SERIES.length]);
      for (const [step, value] of values) {
        if (values.length < 40) chart.dot(chart.x(step), chart.y(value), 2.5, SERIES[i % SERIES.length]);
        chart.target(chart.x(step), chart.y(value), () => `${name} ${show(value)}\n${xLabel} ${step}`);
      }
    });
  });
  const entry = ([name], i) => el("span.state", { style: { "--tone": SERIES[i % SERIES.length] } }, name);
  return el("div", el("div.legend", series.map(entry)), canvas);
}
