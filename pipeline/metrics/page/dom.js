// Brings the document in line with a description of it. It changes only what differs, so that a
// selection, the focus and open details outlive a refresh. Names come from users, and reach the
// document only as text nodes and attribute values.

const byId = (id) => document.getElementById(id);
const SVG_TAGS = new Set(["svg", "path"]);

// Describes an element. Of its properties, `key` finds it again among its siblings, `click` is a
// handler, those that begin with "--" are CSS variables, and the rest are attributes.
function h(tag, properties, ...children) {
  return {tag, properties, children: children.flat(Infinity).filter((child) => child || child === "")};
}

function create(description) {
  if (typeof description === "string") return document.createTextNode(description);
  const {tag} = description;
  return SVG_TAGS.has(tag) ? document.createElementNS(byId("edges").namespaceURI, tag) : document.createElement(tag);
}

function update(node, description) {
  if (typeof description === "string") {
    const text = printable(description);
    if (node.data !== text) node.data = text;
    return;
  }
  const before = node.described ?? {};
  for (const name of Object.keys({...before, ...description.properties})) {
    const value = description.properties[name];
    if (name === "key" || value === before[name]) continue;
    if (name === "click") node.onclick = value;
    else if (name.startsWith("--")) node.style.setProperty(name, value);
    else if (value === undefined) node.removeAttribute(name);
    else node.setAttribute(name, value);
  }
  node.described = description.properties;
  fill(node, description.children);
}

function fill(parent, descriptions) {
  const keys = descriptions.map((it, i) => `${it.tag} ${it.properties?.key === undefined ? i : `=${it.properties.key}`}`);
  const wanted = new Set(keys);
  const kept = new Map();
  for (const node of [...parent.childNodes]) {
    if (wanted.has(node.key) && !kept.has(node.key)) kept.set(node.key, node);
    else node.remove();
  }
  let next = parent.firstChild;
  descriptions.forEach((description, i) => {
    const node = kept.get(keys[i]) ?? Object.assign(create(description), {key: keys[i]});
    kept.delete(keys[i]);
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
    update(node, description);
  });
}

function render(id, ...descriptions) {
  fill(byId(id), h("", {}, descriptions).children);
}

// Changing a text node, or moving a row, collapses a selection that ends in it.
function keepingSelection(change) {
  const selection = getSelection();
  const ends = () => [[selection.anchorNode, selection.anchorOffset], [selection.focusNode, selection.focusOffset]];
  const before = selection.isCollapsed ? [] : ends().map(([node, offset]) => ({node, offset, atEnd: offset === node.length}));
  change();
  if (!before.length || before.some(({node}) => !node.isConnected)) return;
  const wanted = before.map(({node, offset, atEnd}) => [node, atEnd ? node.length : Math.min(offset, node.length ?? node.childNodes.length)]).flat();
  if (ends().flat().some((value, i) => value !== wanted[i])) selection.setBaseAndExtent(...wanted);
}

// Each column is a title and a class. On a phone a cell shows its column's title itself.
function table(columns, rows, whenEmpty) {
  if (!rows.length) return h("tbody", {}, h("tr", {}, h("td", {class: "faint"}, whenEmpty)));
  return [
    h("thead", {}, h("tr", {}, columns.map(([title, kind]) => h("th", {class: kind}, title)))),
    h("tbody", {key: "rows"}, rows.map(({key, tone, cells}) => h("tr", {key, class: tone}, cells.map(
      (cell, i) => h("td", {class: columns[i][1], "data-title": columns[i][0]}, cell || null))))),
  ];
}

const note = (text) => text && h("small", {}, text);

// Over plain HTTP there is no clipboard API, so the text is selected and copied the old way.
function command(text) {
  const copy = ({currentTarget: button}) => {
    getSelection().selectAllChildren(button.previousSibling);
    button.classList.toggle("copied", document.execCommand("copy"));
    setTimeout(() => button.classList.remove("copied"), 1500);
  };
  return h("span", {class: "command"}, h("code", {title: text}, text), h("button", {type: "button", "aria-label": `Copy ${text}`, click: copy}));
}

function meter({name, share, peak = 0, tone = "", title}) {
  return h("span", {key: name, class: `meter ${tone || (share > 0.5 ? "warning" : "")}`, title, role: "img", "aria-label": title,
                    "--fill": Math.min(share, 1).toFixed(3), "--peak": Math.min(peak, 1).toFixed(3)});
}
