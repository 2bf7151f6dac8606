// Page elements. Text reaches the page only through text nodes, never as HTML.

import { count, groupBy } from "./values.js";

export const byId = (id) => document.getElementById(id);

/** An element from "tag.class", optional properties, and children. */
export function el(name, ...children) {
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

export function fill(node, ...children) {
  node.replaceChildren(...children.flat(9).filter((child) => child != null && child !== false));
  return node;
}

export class Card {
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

export const tile = (id) => el("section.card.tile", { id, style: { "--span": 3 } });

export function setTile(node, title, figure, ...below) {
  const lines = below.map((line) => (typeof line === "string" ? el("div.hint", line) : line));
  fill(node, el("h2", title), el("div.figure", figure), lines);
}

/** Rows have a `label` such as "optimal", and a `tone` that names their colour. */
export const stateMark = (row) => el(`span.state.${row.tone}`, row.label);

/** A key to colours, from pairs of a tone and its meaning. A false meaning is left out. */
export const colourKey = (...pairs) => pairs.filter(([, label]) => label).map(([tone, label]) => stateMark({ tone, label }));

export function setProgressTile(node, title, rows, planned) {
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

export const facts = (pairs) =>
  el("dl", pairs.filter(([, value]) => value !== "").map(([k, v]) => [el("dt", k), el("dd", v)]));

/** Buttons of which one is pressed. `value` is null until the user chooses. */
export class Switch {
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
export class Picker {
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

export function openDialog(title, ...content) {
  const dialog = byId("dialog");
  const close = el("button", { onclick: () => dialog.close() }, "Close");
  dialog.onclick = (event) => event.target === dialog && dialog.close();
  fill(dialog, el("div", el("div.head", el("h2", title), el("span.hint"), close), content));
  byId("tooltip").hidden = true;
  if (!dialog.open) dialog.showModal();
}
