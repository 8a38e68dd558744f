// Views describe elements with `h`, and `patch` changes the page in place to match, so that focus,
// scrolling and typing outlast a poll. Strings only ever become text nodes or attribute values.

const SVG = "http://www.w3.org/2000/svg";
const described = new WeakMap();

/**
 * `tag` may carry classes, as in "td.number". Besides attributes and `on…` handlers, `props` takes
 * `key` (a new one makes a new element), `value`, `initial` (a value that is set only once), and
 * `draw`, which gives the content for a width.
 */
export function h(tag, props, ...children) {
  const [name, ...classes] = tag.split(".");
  const className = [...classes, props?.class].filter(Boolean).join(" ");
  return { name, props: { ...props, class: className || null }, children };
}

export function patch(parent, children) {
  // What is left out keeps its place as an empty text, so that its siblings keep their elements.
  const wanted = [children].flat(Infinity).map((child) => (child?.name ? child : textOf(child)));
  wanted.forEach((child, index) => {
    const node = nodeFor(parent, parent.childNodes[index], child);
    if (child.name) update(node, child);
    else if (node.data !== child) node.data = child;
  });
  while (parent.childNodes.length > wanted.length) discard(parent.lastChild);
}

const textOf = (child) =>
  child === false || child === null || child === undefined ? "" : String(child);

function nodeFor(parent, present, child) {
  const fits = child.name
    ? present?.localName === child.name && described.get(present)?.key === child.props.key
    : present?.nodeType === Node.TEXT_NODE;
  if (fits) return present;
  const space = child.name === "svg" ? SVG : parent.namespaceURI;
  const node = child.name ? document.createElementNS(space, child.name) : new Text();
  parent.insertBefore(node, present ?? null);
  if (present) discard(present);
  return node;
}

function discard(node) {
  node.remove();
  for (const element of drawn) {
    if (element.isConnected) continue;
    resizes.unobserve(element);
    drawn.delete(element);
  }
}

function update(element, { props, children }) {
  const before = described.get(element) ?? {};
  described.set(element, props);
  for (const name of Object.keys({ ...before, ...props })) {
    const value = props[name];
    if (value === before[name] || ["key", "value", "initial", "draw"].includes(name)) continue;
    if (name.startsWith("on")) element[name] = value ?? null;
    else if (value === false || value === null || value === undefined)
      element.removeAttribute(name);
    else element.setAttribute(name, value === true ? "" : value);
  }
  if (props.draw) {
    drawn.add(element);
    resizes.observe(element);
    draw(element);
  } else patch(element, children);
  if (props.initial !== undefined && !("initial" in before)) element.value = props.initial;
  // A control that is in use is ahead of the data, and must not be pulled back.
  if ("value" in props && element !== document.activeElement) element.value = props.value;
}

function draw(element) {
  if (element.clientWidth) patch(element, described.get(element).draw(element.clientWidth));
}

const drawn = new Set();
const resizes = new ResizeObserver((entries) => {
  requestAnimationFrame(() => {
    for (const { target } of entries) draw(target);
  });
});
