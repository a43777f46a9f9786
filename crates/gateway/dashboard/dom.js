// Describes elements, and brings the page in line with a description. The page is patched and not rebuilt, so
// focus, selection, scrolling and typed text outlast each refresh. A string only ever becomes a text node.

const SVG = 'http://www.w3.org/2000/svg';
const described = new WeakMap();

/** `h('a.button', { href }, ...children)`. Siblings that come and go need a `key`. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split('.');
  const hasProps = rest[0]?.constructor === Object;
  const { key, ...props } = hasProps ? rest.shift() : {};
  props.class = [...classes, props.class].filter(Boolean).join(' ') || null;
  return new Description(tag, `${selector} ${key ?? ''}`, props, rest);
}

class Description {
  constructor(tag, identity, props, children) {
    this.tag = tag;
    this.identity = identity;
    this.props = props;
    this.children = children;
  }
}

export function patch(parent, children) {
  const wanted = [children].flat(Infinity).filter((child) => child != null && child !== false);
  const unused = new Map();
  for (const node of parent.childNodes) {
    const identity = described.get(node)?.identity;
    if (!unused.has(identity)) unused.set(identity, []);
    unused.get(identity).push(node);
  }
  const nodes = [];
  for (const child of wanted) {
    const existing = unused.get(child.identity)?.shift();
    nodes.push(update(existing, child, parent));
  }
  for (const node of [...unused.values()].flat()) node.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function update(node, child, parent) {
  if (!(child instanceof Description)) {
    node ??= document.createTextNode('');
    if (node.data !== String(child)) node.data = child;
    return node;
  }
  node ??= document.createElementNS(child.tag === 'svg' ? SVG : parent.namespaceURI, child.tag);
  const before = described.get(node)?.props ?? {};
  for (const name of Object.keys({ ...before, ...child.props })) {
    if (before[name] !== child.props[name]) set(node, name, child.props[name]);
  }
  described.set(node, child);
  patch(node, child.children);
  return node;
}

function set(element, name, value) {
  if (name.startsWith('on') || name === 'selected') element[name] = value;
  // The content security policy forbids the attribute, and allows this.
  else if (name === 'style') element.style.cssText = value ?? '';
  else if (name.startsWith('aria-') && value != null) element.setAttribute(name, value);
  else if (value == null || value === false) element.removeAttribute(name);
  else element.setAttribute(name, value === true ? '' : value);
}
