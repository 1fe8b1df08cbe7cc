// Names come from users, so they reach the page only through textContent.
"use strict";

const HISTORY = 120;
const MOST_RULES = 15;
const BOX = {width: 142, height: 62, column: 172, row: 74, top: 24};
const COLUMNS = ["Inputs", "RX", "Rings", "Parse", "Rings", "TX", "Outputs"];

const trends = {received: [], sent: [], filtered: [], lost: []};
const byId = (id) => document.getElementById(id);
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const whole = (number) => number.toLocaleString("en");
const compact = new Intl.NumberFormat("en", {notation: "compact", maximumSignificantDigits: 3});
const isAiling = (port) => port.state !== "up" && port.state !== "draining";
const stateOf = (port) => port.state.replace("_", " ");
const perSecond = (rate) => `${compact.format(rate)} pps`;
const own = (object, key) => (object && Object.hasOwn(object, key) ? object[key] : undefined);

function draw(parent, tag, attributes = {}, text = "") {
  const element = document.createElementNS(byId("diagram").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

// rate("ports", "tap", "sent") is how fast that counter of the status grows.
function rates(now, before) {
  const seconds = now.seconds - before.seconds;
  return (...path) => {
    const growth = (path.reduce(own, now) ?? 0) - (path.reduce(own, before) ?? 0);
    return seconds > 0 ? Math.max(growth, 0) / seconds : 0;
  };
}

function dropRows(status, rate) {
  const rows = Object.entries(status.dropped_by_stage).flatMap(([stage, reasons]) =>
    Object.entries(reasons).map(([reason, total]) => (
      {reason, stage, total, rate: rate("dropped_by_stage", stage, reason),
       lost: !status.reasons_on_purpose.includes(reason)})));
  for (const [name, port] of Object.entries(status.ports)) {
    if (!port.missed) continue;
    rows.push({reason: `missed on ${name}`, stage: "before rx", total: port.missed,
               rate: rate("ports", name, "missed"), lost: true});
  }
  return rows.sort((a, b) => b.lost - a.lost || b.total - a.total);
}

function showVerdict(status, rate, drops) {
  const losses = drops.filter((row) => row.lost && row.rate > 0 && row.reason !== "ring_full")
    .map((row) => `${perSecond(row.rate)}, ${row.reason} (${row.stage})`);
  status.rings.forEach((ring, i) => {
    const lost = rate("rings", i, "dropped");
    const slow = ring.port === null ? "parsing" : `output ${ring.port}`;
    if (lost > 0) losses.push(`${perSecond(lost)} at ring ${ring.name}, because ${slow} cannot keep up`);
  });
  const down = Object.entries(status.ports).filter(([, port]) => !port.up).map(([name]) => name);
  const failing = Object.entries(status.ports).filter(([, port]) => port.up && isAiling(port)).map(([name]) => name);
  const deaf = Object.entries(status.ports).filter(([, port]) => port.deaf).map(([name]) => name);
  const earlier = sum(drops.filter((row) => row.lost).map((row) => row.total));
  let text = earlier ? `Losing nothing now; ${whole(earlier)} packets were lost earlier.` : "No packet has been lost.";
  if (losses.length) text = `Losing packets: ${losses.join("; ")}.`;
  if (down.length) text += ` Link down: ${down.join(", ")}.`;
  if (failing.length) text += ` Failing: ${failing.join(", ")}.`;
  if (deaf.length) text += ` Not reading what arrives: ${deaf.join(", ")}.`;
  byId("verdict").textContent = text;
  byId("verdict").className = losses.length || down.length || failing.length || deaf.length ? "bad" : "good";
}

function showTotals(rate, drops) {
  const dropped = (lost) => sum(drops.filter((row) => row.lost === lost).map((row) => row.rate));
  const now = {received: rate("received"), sent: rate("sent"), filtered: dropped(false), lost: dropped(true)};
  for (const [name, trend] of Object.entries(trends)) {
    trend.push(now[name]);
    if (trend.length > HISTORY) trend.shift();
    const top = Math.max(...trend, 1);
    const step = HISTORY / Math.max(trend.length - 1, 1);
    byId(name).textContent = perSecond(now[name]);
    byId(`${name}-history`).replaceChildren();
    draw(byId(`${name}-history`), "polyline",
         {points: trend.map((value, i) => `${i * step},${28 - 24 * value / top}`).join(" ")});
  }
}

function graph(status, rate) {
  const nodes = new Map();
  const edges = [];
  for (const [name, port] of Object.entries(status.ports)) {
    const missed = rate("ports", name, "missed");
    const describe = (counter) => ({name, value: perSecond(rate("ports", name, counter)), losing: isAiling(port),
                                    note: port.state === "up" ? port.kind : stateOf(port)});
    if (port.input) {
      nodes.set(`in ${name}`, {column: 0, ...describe("received"), ...(missed > 0 && {losing: true, note: `missing ${perSecond(missed)}`})});
    }
    const used = !port.input || port.sent > 0 || status.rings.some((ring) => ring.port === name && ring.enqueued > 0);
    if (used && status.rings.some((ring) => ring.port === name)) nodes.set(`out ${name}`, {column: 6, ...describe("sent")});
  }
  status.lcores.forEach((lcore, i) => {
    const busy = Math.min(rate("lcores", i, "busy_seconds"), 1);
    for (const stage of lcore.stages) {
      nodes.set(`${stage} ${i}`, {column: {rx: 1, parse: 3, tx: 5}[stage], name: stage, value: `${Math.round(100 * busy)}% busy`,
                                  note: `lcore ${i}, CPU ${lcore.cpu}`, round: true});
    }
    for (const name of lcore.inputs) edges.push([`in ${name}`, `rx ${i}`, rate("ports", name, "received")]);
  });
  status.rings.forEach((ring, i) => {
    const toParse = ring.port === null;
    if (!toParse && !nodes.has(`out ${ring.port}`)) return;
    const lost = rate("rings", i, "dropped");
    const flow = rate("rings", i, "dequeued");
    nodes.set(`ring ${i}`, {column: toParse ? 2 : 4, name: ring.name, ring, losing: lost > 0,
                            note: lost > 0 ? `losing ${perSecond(lost)}` : `${ring.kind}, ${ring.occupancy} of ${ring.capacity}`});
    for (const lcore of ring.writers) edges.push([`${toParse ? "rx" : "parse"} ${lcore}`, `ring ${i}`, flow]);
    for (const lcore of ring.readers) {
      edges.push([`ring ${i}`, `${toParse ? "parse" : "tx"} ${lcore}`, flow]);
      if (!toParse) edges.push([`tx ${lcore}`, `out ${ring.port}`, flow]);
    }
  });
  return {nodes, edges};
}

function drawNode(svg, node) {
  const group = draw(svg, "g", {class: node.losing ? "node losing" : "node", transform: `translate(${node.x} ${node.y})`});
  const letters = [...node.name];
  draw(group, "title", {}, node.name);
  draw(group, "rect", {class: "box", width: BOX.width, height: BOX.height, rx: node.round ? 16 : 4});
  draw(group, "text", {class: "name", x: 10, y: 19}, letters.length > 15 ? `${letters.slice(0, 14).join("")}…` : node.name);
  draw(group, "text", {class: "note", x: 10, y: 53}, node.note);
  if (!node.ring) return draw(group, "text", {x: 10, y: 36}, node.value);
  const bar = {x: 10, y: 27, height: 10, width: BOX.width - 20};
  const share = node.ring.occupancy / node.ring.capacity;
  draw(group, "rect", {...bar, class: "track"});
  draw(group, "rect", {...bar, class: share > 0.5 ? "fill high" : "fill", width: bar.width * share});
  return draw(group, "rect", {...bar, class: "mark", width: 1.5, x: bar.x + (bar.width - 1.5) * Math.min(node.ring.high_watermark / node.ring.capacity, 1)});
}

function showDiagram({nodes, edges}) {
  const svg = byId("diagram");
  const columns = COLUMNS.map((_, i) => [...nodes.values()].filter((node) => node.column === i));
  const rows = Math.max(...columns.map((column) => column.length));
  svg.replaceChildren();
  svg.setAttribute("viewBox", `-2 0 ${6 * BOX.column + BOX.width + 4} ${BOX.top + rows * BOX.row}`);
  columns.forEach((column, i) => {
    draw(svg, "text", {class: "heading", x: i * BOX.column, y: 12}, COLUMNS[i] === "Rings" ? "Rings: fill, and peak" : COLUMNS[i]);
    column.forEach((node, row) => Object.assign(node, {x: i * BOX.column, y: BOX.top + (row + (rows - column.length) / 2) * BOX.row}));
  });
  for (const [from, to, flow] of edges) {
    const [a, b] = [nodes.get(from), nodes.get(to)];
    const [left, middle] = [a.x + BOX.width, (a.x + BOX.width + b.x) / 2];
    const [top, bottom] = [a.y + BOX.height / 2, b.y + BOX.height / 2];
    draw(svg, "path", {class: flow > 0 ? "moving" : "", d: `M${left} ${top}C${middle} ${top} ${middle} ${bottom} ${b.x} ${bottom}`});
  }
  for (const node of nodes.values()) drawNode(svg, node);
}

function showTable(id, rows) {
  byId(id).replaceChildren();
  for (const {cells, bad} of rows) {
    const row = byId(id).insertRow();
    row.className = bad ? "bad" : "";
    for (const text of cells) row.insertCell().textContent = text;
  }
}

function flowRows({flows}, rate) {
  if (!flows.capacity) return [{cells: ["not tracked"]}];
  const row = (title, total, path, isLoss) => {
    const now = rate("flows", ...path);
    return total ? [{cells: [title, `${compact.format(now)} a second`, whole(total)], bad: isLoss && now > 0}] : [];
  };
  return [
    {cells: ["active", `${whole(flows.active)} of ${whole(flows.capacity)}`, ""]},
    ...(flows.shunts ? [{cells: ["shunted", whole(flows.shunts), ""]}] : []),
    ...row("created", flows.created, ["created"], false),
    ...Object.entries(flows.ended).flatMap(([end, total]) => row(`ended: ${end}`, total, ["ended", end], end === "evicted")),
    ...Object.entries(flows.refused).flatMap(([what, total]) => row(`refused: ${what}`, total, ["refused", what], true)),
    ...Object.entries(flows.records).flatMap(([to, {lost}]) => row(`records lost: ${to}`, lost, ["records", to, "lost"], true)),
  ];
}

function showRecordings({ports}) {
  const span = (seconds) => {
    const [size, unit] = [[86400, "days"], [3600, "hours"], [60, "minutes"]].find(([it]) => seconds >= 2 * it) ?? [1, "seconds"];
    return `${whole(Math.floor(seconds / size))} ${unit}`;
  };
  const rows = Object.entries(ports).filter(([, port]) => port.recording).map(([name, {recording}]) => (
    {cells: [name, span(recording.seconds), `${whole(Math.round(recording.bytes / 1e6))} MB`]}));
  showTable("recordings", rows);
  byId("recordings").closest("section").hidden = !rows.length;
}

function show(status, rate) {
  const drops = dropRows(status, rate);
  const rules = Object.entries(status.rules).sort((a, b) => b[1] - a[1]);
  showVerdict(status, rate, drops);
  showTotals(rate, drops);
  showDiagram(graph(status, rate));
  showTable("drops", drops.length ? drops.map((row) => (
    {cells: [row.reason, row.stage, perSecond(row.rate), whole(row.total)], bad: row.lost})) : [{cells: ["none"]}]);
  showTable("rules", [
    ...rules.slice(0, MOST_RULES).map(([name, total]) => ({cells: [name, perSecond(rate("rules", name)), whole(total)]})),
    ...(rules.length > MOST_RULES ? [{cells: [`and ${whole(rules.length - MOST_RULES)} more`]}] : [])]);
  const seen = [["wrappers", ""], ["opaque", "no IP: "]].flatMap(([key, prefix]) => Object.entries(status[key]).map(
    ([name, total]) => ({cells: [prefix + name, perSecond(rate(key, name)), whole(total)]})));
  showTable("ports", Object.entries(status.ports).map(([name, port]) => (
    {cells: [name, stateOf(port) + (port.cause ? `: ${port.cause}` : ""), whole(port.flows), whole(port.shed)], bad: isAiling(port)})));
  showTable("flows", flowRows(status, rate));
  showRecordings(status);
  showTable("wrappers", seen.length ? seen : [{cells: ["none"]}]);
  byId("about").textContent = `${status.version}, forwarding for ${whole(Math.floor(status.seconds))} s`;
  byId("equation").textContent = `${whole(status.received)} received + ${whole(status.copied)} copied = ` +
    `${whole(status.sent)} sent + ${whole(sum(Object.values(status.dropped)))} dropped + ${whole(status.in_flight)} in flight`;
}

async function refresh(before) {
  let now = null;
  try {
    now = await (await fetch("status", {signal: AbortSignal.timeout(5000)})).json();
  } catch {
    byId("verdict").textContent = "ringpipe does not answer. These figures are its last.";
    byId("verdict").className = "bad";
  }
  // With nothing to compare with, the first rates are the averages since the start.
  if (now) show(now, rates(now, before && before.seconds <= now.seconds ? before : {seconds: 0}));
  setTimeout(refresh, 1000, now);
}

refresh(null);
