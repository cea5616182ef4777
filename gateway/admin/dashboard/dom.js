// Builds elements, and updates the page in place so that focus and selection survive. Strings only become text.

export const h = (tag, ...rest) => fill(document.createElement(tag), ...rest);
export const svg = (tag, ...rest) => fill(document.createElementNS("http://www.w3.org/2000/svg", tag), ...rest);
export const byId = (id) => document.getElementById(id);

export const empty = (text) => h("p", { class: "empty" }, text);
export const badge = (tone, text) => h("span", { class: `badge ${tone}` }, text);
export const note = (text) => h("small", { class: "note" }, text);
export const split = (...children) => h("div", { class: "split" }, children);
export const rows = (items, otherwise) => (items.length ? h("ul", { class: "rows" }, items) : empty(otherwise));
export const fact = (name, value, tone = "") => h("div", {}, h("dt", {}, name), h("dd", { class: tone }, value));

/** A list whose further items are folded away. `summary` is what opens them. */
export const folded = (summary, items, className = "rows") =>
  items.length > 0 && h("details", {}, h("summary", {}, summary), h("ul", { class: className }, items));

function fill(element, attributes, ...children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
}

/** Text that a screen reader announces, written only when it changes. */
export function say(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Make `parent` hold the like of `wanted`. A node with a `data-key` is only ever reused for the same key. */
function patch(parent, wanted) {
  const spare = Map.groupBy(parent.childNodes, identity);
  const nodes = wanted.filter(Boolean).map((node) => update(spare.get(identity(node))?.shift(), node));
  for (const node of [...spare.values()].flat()) node.remove();
  let next = null;
  for (const node of nodes.reverse()) {
    const misplaced = node.parentNode !== parent || node.nextSibling !== next;
    // Moving a node drops its focus, so the others move around that one.
    if (misplaced && node.contains(document.activeElement)) {
      while (node.nextSibling !== next) node.before(node.nextSibling);
    } else if (misplaced) {
      parent.insertBefore(node, next);
    }
    next = node;
  }
}

/** Patch each element that is named by its id. */
export function draw(contents) {
  for (const [id, wanted] of Object.entries(contents)) patch(byId(id), [wanted].flat());
}

const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

function update(old, node) {
  if (!old || old.isEqualNode(node)) return old ?? node;
  if (old instanceof Text) return Object.assign(old, { data: node.data });
  if (old.open) node.open = true; // What the reader unfolded stays unfolded.
  for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of node.attributes) old.setAttribute(name, value);
  patch(old, [...node.childNodes]);
  return old;
}
