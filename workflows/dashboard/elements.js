// Formats and page elements. Text reaches the page only through text nodes, never as HTML.

const byId = (id) => document.getElementById(id);

/** An element from "tag.class", optional properties, and children. */
function el(name, ...children) {
  const [tag, ...classes] = name.split(".");
  const node = document.createElement(tag);
  if (classes.length) node.className = classes.join(" ");
  if (children[0]?.constructor === Object) {
    const { style = {}, ...properties } = children.shift();
    Object.assign(node, properties);
    for (const [key, value] of Object.entries(style)) node.style.setProperty(key, value);
  }
  return fill(node, children);
}

function fill(node, ...children) {
  node.replaceChildren(...children.flat(9).filter((child) => child != null && child !== false));
  return node;
}

const isNumber = (value) => typeof value === "number";
const count = (n) => n.toLocaleString("en");
const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;
const ascending = (a, b) => a - b;
const total = (values) => values.reduce((sum, value) => sum + value, 0);
const extent = (values) =>
  values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);

function show(value, digits = 5) {
  if (value == null) return "";
  if (Array.isArray(value)) return value.map((item) => show(item, digits)).join(", ");
  if (typeof value === "object") return Object.entries(value).map(([k, v]) => `${k} = ${show(v, digits)}`).join(", ");
  if (!isNumber(value)) return String(value);
  const size = Math.abs(value);
  if (Number.isInteger(value) && size < 1e15) return String(value);
  const rounded = Number(value.toPrecision(digits));
  return size < 1e-3 || size >= 1e7 ? rounded.toExponential().replace("+", "") : String(rounded);
}

function duration(seconds) {
  if (seconds == null) return "";
  if (seconds > 0 && seconds < 0.1) return `${show(1000 * seconds, 2)} ms`;
  if (seconds < 59.5) return `${Number(seconds.toPrecision(2))} s`;
  const pair = (n, large, small) => `${Math.floor(n / 60)} ${large}${n % 60 ? ` ${n % 60} ${small}` : ""}`;
  const whole = Math.round(seconds);
  return whole < 3600 ? pair(whole, "min", "s") : pair(Math.round(whole / 60), "h", "min");
}

function groupBy(items, key) {
  const groups = new Map();
  for (const item of items) {
    const name = key(item);
    if (!groups.has(name)) groups.set(name, []);
    groups.get(name).push(item);
  }
  return groups;
}

/** At most `most` of `items`, evenly spaced. */
function thin(items, most) {
  if (items.length <= most) return items;
  return Array.from({ length: most }, (_, i) => items[Math.floor((i * items.length) / most)]);
}

class Card {
  constructor(id, title, span, ...controls) {
    this.title = el("h2", title);
    this.hint = el("span.hint");
    this.body = el("div");
    const head = el("div.head", this.title, this.hint, controls);
    this.node = el("section.card", { id, style: { "--span": span } }, head, this.body);
  }

  set(hint, ...content) {
    fill(this.hint, hint);
    // Putting a node back would end a drag in it.
    if (content.length === 1 && this.body.firstChild === content[0]) return;
    const scrolled = this.body.firstChild?.scrollTop;
    fill(this.body, content);
    if (scrolled) this.body.firstChild.scrollTop = scrolled;
  }

  empty(text) {
    this.set("", el("p.empty", text));
  }
}

const tile = (id) => el("section.card.tile", { id, style: { "--span": 3 } });

function setTile(node, title, figure, ...below) {
  const lines = below.map((line) => (typeof line === "string" ? el("div.hint", line) : line));
  fill(node, el("h2", title), el("div.figure", figure), lines);
}

/** Rows have a `label` such as "optimal", and a `tone` that names their colour. */
const stateMark = (row) => el(`span.state.${row.tone}`, row.label);

/** A key to colours, from pairs of a tone and its meaning. A false meaning is left out. */
const key = (...pairs) => pairs.filter(([, label]) => label).map(([tone, label]) => stateMark({ tone, label }));

function setProgressTile(node, title, rows, planned) {
  const order = ["good", "infeasible", "stopped", "bad", "running", "pending"];
  const groups = [...groupBy(rows, (row) => row.label).values()];
  groups.sort((a, b) => order.indexOf(a[0].tone) - order.indexOf(b[0].tone));
  const ended = rows.filter((row) => order.indexOf(row.tone) < 4).length;
  const share = (group) => ({ width: `${(100 * group.length) / Math.max(planned, rows.length)}%` });
  setTile(
    node,
    title,
    [count(ended), planned ? el("small", ` of ${count(planned)}`) : null],
    el("div.meter", groups.map((group) => el(`span.${group[0].tone}`, { style: share(group) }))),
    el("div.legend", groups.map((g) => stateMark({ ...g[0], label: `${count(g.length)} ${g[0].label}` }))),
  );
}

const facts = (pairs) =>
  el("dl", pairs.filter(([, value]) => value !== "").map(([k, v]) => [el("dt", k), el("dd", v)]));

/** Buttons of which one is pressed. `value` is null until the user chooses. */
class Switch {
  constructor(onChange) {
    this.node = el("span.switch");
    this.value = null;
    this.onChange = onChange;
  }

  /** Offer these choices, and return the one in force. */
  offer(choices, usual = choices[0]) {
    const current = choices.includes(this.value) ? this.value : usual;
    const signature = JSON.stringify([choices, current]);
    if (signature === this.signature) return current;
    this.signature = signature;
    const button = (choice) => {
      const onclick = () => ((this.value = choice), this.onChange());
      const node = el("button", { onclick }, choice);
      node.setAttribute("aria-pressed", choice === current);
      return node;
    };
    fill(this.node, choices.length > 1 ? choices.map(button) : []);
    return current;
  }
}

/** A drop-down list of things with a `name` and a `key`. It hides while there is no choice. */
class Picker {
  constructor(label, onChange) {
    this.node = el("select", { ariaLabel: label, title: label, onchange: () => ((this.key = this.node.value), onChange()) });
  }

  /** Offer these, and return the one in force. */
  offer(items, usual = items[0]) {
    const current = items.find((item) => item.key === this.key) ?? usual;
    const signature = JSON.stringify(items.map((item) => [item.key, item.name]));
    // Filling it again would close it under the user's hand.
    if (signature !== this.signature) fill(this.node, items.map((item) => el("option", { value: item.key }, item.name)));
    this.signature = signature;
    if (this.node.value !== current.key) this.node.value = current.key;
    this.node.hidden = items.length < 2;
    return current;
  }
}

/** A card with a table that sorts, filters and turns pages, so that its length does not matter. */
class TableCard extends Card {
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

function openDialog(title, ...content) {
  const dialog = byId("dialog");
  const close = el("button", { onclick: () => dialog.close() }, "Close");
  dialog.onclick = (event) => event.target === dialog && dialog.close();
  fill(dialog, el("div", el("div.head", el("h2", title), el("span.hint"), close), content));
  byId("tooltip").hidden = true;
  if (!dialog.open) dialog.showModal();
}
