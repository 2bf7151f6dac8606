// The table of trials or jobs.

import { Card, el, fill, Switch } from "./elements.js";
import { count, groupBy, isNumber, show } from "./values.js";

/** A card with a table that sorts, filters and turns pages, so that its length does not matter. */
export class TableCard extends Card {
  constructor(id, title, pageSize, onPick) {
    const restart = () => ((this.page = 0), this.draw());
    const states = new Switch(restart);
    const search = el("input", { type: "search", placeholder: "Search", ariaLabel: "Search", oninput: restart });
    super(id, title, 12, states.node, search);
    Object.assign(this, { states, search, pageSize, onPick, restart, page: 0, sortBy: null, sign: 1 });
    this.table = el("table");
    this.pager = el("div.pager");
    fill(this.body, el("div.scroll", this.table), this.pager);
  }

  /** Columns are {title, get, cell?, order?}: `get` gives the value, unless `cell` shows or `order` sorts another. */
  update(columns, rows, hint, chosen) {
    Object.assign(this, { columns, rows, chosen });
    this.hint.textContent = hint;
    this.draw();
  }

  matching() {
    const labels = [...groupBy(this.rows, (row) => row.label).keys()];
    const state = this.states.offer(["all", ...(labels.length > 1 ? labels.sort() : [])]);
    const needle = this.search.value.trim().toLowerCase();
    const holds = (row) => this.columns.some((c) => show(c.get(row)).toLowerCase().includes(needle));
    const rows = this.rows.filter((row) => ["all", row.label].includes(state) && (!needle || holds(row)));
    const get = this.columns[this.sortBy]?.order ?? this.columns[this.sortBy]?.get;
    const compare = (a, b) =>
      a == null || b == null ? (a == null) - (b == null) : this.sign * (a < b ? -1 : +(a > b));
    return get ? rows.sort((a, b) => compare(get(a), get(b))) : rows;
  }

  draw() {
    const rows = this.matching();
    const pages = Math.max(1, Math.ceil(rows.length / this.pageSize));
    this.page = Math.min(this.page, pages - 1);
    const first = this.page * this.pageSize;
    const shown = rows.slice(first, first + this.pageSize);
    const kinds = this.columns.map((c) => (this.rows.some((row) => isNumber(c.get(row))) ? ".number" : ""));
    fill(
      this.table,
      el("thead", el("tr", this.columns.map((_, i) => el(`th${kinds[i]}`, this.heading(i))))),
      el("tbody", shown.map((row) => this.line(row, kinds))),
    );
    const turn = (text, page) =>
      el("button", { disabled: page < 0 || page >= pages, onclick: () => ((this.page = page), this.draw()) }, text);
    const place = `${count(first + 1)}–${count(first + shown.length)} of ${count(rows.length)}`;
    if (!rows.length) fill(this.pager, el("span.hint", "Nothing to list"));
    else fill(this.pager, pages > 1 && [el("span.hint", place), turn("Previous", this.page - 1), turn("Next", this.page + 1)]);
  }

  heading(index) {
    const onclick = () => {
      this.sign = this.sortBy === index ? -this.sign : 1;
      this.sortBy = index;
      this.restart();
    };
    const arrow = this.sortBy === index && (this.sign > 0 ? " ↑" : " ↓");
    return el("button", { onclick }, this.columns[index].title, arrow);
  }

  line(row, kinds) {
    const onclick = () => this.onPick(row);
    const onkeydown = (event) => event.key === "Enter" && (event.preventDefault(), onclick());
    const cells = this.columns.map(({ get, cell }, i) =>
      el(`td${kinds[i]}`, { title: show(get(row), 17) }, cell ? cell(row) : show(get(row))),
    );
    return el(row.id === this.chosen ? "tr.chosen" : "tr", { tabIndex: 0, onclick, onkeydown }, cells);
  }
}
