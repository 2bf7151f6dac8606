// Getting the run, from the server or from the saved report, and keeping the page current.

import { byId, el, fill } from "./elements.js";
import { JobsView } from "./jobs.js";
import { StudyView } from "./study.js";

const POLL_MILLISECONDS = 1000;
const VIEWS = { study: StudyView, jobs: JobsView };

/** The parts of a run. Once it holds a `bundle` of them all, it needs no server. */
class Source {
  constructor(bundle) {
    Object.assign(this, { bundle, seen: new Map(), waiting: new Set() });
  }

  async get(part, query = {}) {
    const answer = await fetch(`api/${part}?${new URLSearchParams(query)}`);
    if (!answer.ok) throw Object.assign(new Error(await answer.text()), { answered: true });
    return answer.json();
  }

  /** Call `draw` with a part of the run, if that has changed since it was last drawn. */
  async follow(part, draw) {
    if (this.waiting.has(part) && !this.bundle) return;
    this.waiting.add(part);
    const seen = this.seen.get(part);
    const fetched = await (this.bundle ? null : this.get(part, { unless: seen ?? "" }).catch(() => null));
    this.waiting.delete(part);
    const answer = this.bundle?.parts[part] ?? fetched;
    if (!answer || answer.version === this.seen.get(part)) return;
    this.seen.set(part, answer.version);
    draw(answer.data);
  }

  async detail(id) {
    if (!this.bundle) return this.get("detail", { id }).catch(() => ({ missing: "The server does not answer." }));
    const left = { missing: "Its details were left out, to keep this page small. `dask-opt dashboard` has them." };
    return this.bundle.details.find(([key]) => key === id)?.[1] ?? left;
  }
}

class Page {
  constructor(bundle) {
    Object.assign(this, { source: new Source(bundle), rows: new Map(), revision: "" });
  }

  async poll() {
    let run;
    try {
      // A hidden tab asks only whether the run has ended, which costs the server nothing.
      run = await this.source.get("run", document.hidden && this.view ? { hidden: 1 } : { since: this.revision });
    } catch (error) {
      const reopen = this.directory ? ` If the run has ended, open it with: dask-opt dashboard ${this.directory}` : "";
      this.setState(error.answered ? "unreadable" : "disconnected", "bad");
      if (!this.source.bundle) this.notify(error.answered ? error.message : `The server does not answer, so this page may be out of date.${reopen}`);
      else this.setState(...this.lastState);
    }
    // A long run takes longer to draw, so it is drawn less often.
    const slowly = this.source.bundle || this.rows.size > 3000;
    setTimeout(() => this.poll(), POLL_MILLISECONDS * (slowly ? 2 : 1));
    if (!run) return;
    this.source.bundle = run.bundle;
    this.show(run.bundle?.run ?? run);
    if (run.bundle) this.notify(`The run has ended, and its server with it. To open it again: dask-opt dashboard ${this.directory}`);
  }

  show(run) {
    if (run.complete) this.rows.clear();
    for (const row of run.rows) this.rows.set(row.id, row);
    const changed = run.revision !== this.revision;
    const identity = `${run.kind} ${run.directory}`;
    if (identity !== this.identity) {
      this.source.seen.clear();
      this.view = run.kind in VIEWS ? new VIEWS[run.kind](this.source) : null;
      fill(byId("view"), this.view?.nodes ?? el("p.card.empty", "Waiting for the run to start."));
    }
    Object.assign(this, { identity, revision: run.revision, directory: run.directory });
    this.showFrame(run);
    if (changed || run.live) this.view?.update(run, [...this.rows.values()], changed);
  }

  showFrame(run) {
    document.title = `${run.name} · dask-opt`;
    byId("name").textContent = run.name;
    this.lastState = run.live ? [this.source.bundle ? "running when saved" : "running", "running"] : [run.ending, run.finished ? "good" : "stopped"];
    this.setState(...this.lastState);
    this.notify("");
    const links = this.source.bundle ? [] : [...run.links, ["Save report", "report.html"]];
    if (JSON.stringify(links) !== this.links) {
      const anchor = ([text, href]) => el("a", href === "report.html" ? { href, download: `${run.name}.html` } : { href, target: "_blank", rel: "noreferrer" }, text);
      fill(byId("links"), links.map(anchor));
      this.links = JSON.stringify(links);
    }
    const saved = this.source.bundle && `as of ${new Date(1000 * run.now).toLocaleString()}`;
    const footer = [run.directory, run.about, saved, `dask-opt ${run.version}`].filter(Boolean).join(" · ");
    if (byId("footer").textContent !== footer) byId("footer").textContent = footer;
  }

  setState(text, tone) {
    Object.assign(byId("state"), { textContent: text, className: `pill ${tone}` });
  }

  notify(text) {
    if (byId("notice").textContent !== text) Object.assign(byId("notice"), { textContent: text, hidden: !text });
  }
}

const saved = JSON.parse(byId("saved").textContent);
const page = new Page(saved);
if (saved) page.show(saved.run);
else page.poll();
