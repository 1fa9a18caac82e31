// DOM helpers. A string child is always text, never markup.

const findElement = (selector) => document.querySelector(selector);

function createElement(tag, attributes = {}, children = []) {
  const node = ["svg", "path"].includes(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return setChildren(node, children);
}

function setChildren(parent, children) {
  parent.replaceChildren();
  for (const child of [children].flat(2)) parent.append(child);
  return parent;
}

/** Return `text` in a <bdi> element, so that its direction does not affect its neighbours. */
const isolateText = (text) => createElement("bdi", {}, text);

const formatCount = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** Add the class `name` to `elements`, and remove it from all others within `parent`. */
function setExclusiveClass(parent, name, elements) {
  for (const previous of parent.querySelectorAll(`.${name}`)) previous.classList.remove(name);
  for (const node of elements) node?.classList.add(name);
}

/** Scroll `viewport`, and not the page, until `target` lies within its margins. */
function scrollIntoViewport(viewport, target, { top = 0, bottom = 0, left = 0, right = 0 } = {}) {
  const outer = viewport.getBoundingClientRect();
  const inner = target.getBoundingClientRect();
  const getScrollDelta = (before, after) => (before < 0 ? before : Math.max(after, 0));
  viewport.scrollBy(
    getScrollDelta(inner.left - outer.left - left, inner.right - outer.right + right),
    getScrollDelta(inner.top - outer.top - top, inner.bottom - outer.bottom + bottom),
  );
}
