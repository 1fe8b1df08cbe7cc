// The pipeline from inputs to outputs. Things that are alike share a box, with a bar for each ring.

const COLUMNS = ["Inputs", "RX", "Rings", "Parse", "Rings", "TX", "Outputs"];
const MOST_BOXES = 5;
const worst = (tones) => ["critical", "warning"].find((tone) => tones.includes(tone)) ?? "";

// Groups the items by the first of `keys` that makes few enough groups, or else puts all in one.
function boxesOf(items, ...keys) {
  for (const keyOf of [(item) => item, ...keys]) {
    const groups = new Map();
    for (const item of items) groups.set(keyOf(item), [...groups.get(keyOf(item)) ?? [], item]);
    if (groups.size <= MOST_BOXES) return [...groups.values()];
  }
  return [items];
}

// As in "suricata-* × 19", if the names begin alike.
function groupName(items, noun) {
  if (items.length === 1) return items[0].name;
  const letters = [...items[0].name];
  while (items.some((item) => !item.name.startsWith(letters.join("")))) letters.pop();
  const stem = letters.join("").replace(/\d+$/, "");
  return stem.length >= 3 ? `${stem}*\u00a0×\u00a0${items.length}` : plural(items.length, noun);
}

function ringMeter(ring) {
  return {name: ring.name, share: ring.occupancy / ring.capacity, peak: ring.high_watermark / ring.capacity,
          tone: ring.rates.dropped > 0 ? "critical" : "",
          title: `${ring.name}: ${whole(ring.occupancy)} of ${whole(ring.capacity)}, at most ${whole(ring.high_watermark)}`};
}

function ringBox(column, rings) {
  const meters = rings.map(ringMeter);
  const lost = sum(rings.map((ring) => ring.rates.dropped));
  const fill = rings.length === 1 ? `${whole(rings[0].occupancy)} of ${whole(rings[0].capacity)}`
                                  : `fullest: ${percent(Math.max(...meters.map((it) => it.share)))}`;
  return {column, holds: rings.map((ring) => `ring ${ring.name}`), name: rings.length === 1 ? rings[0].name : plural(rings.length, "ring"), meters,
          tone: lost > 0 ? "critical" : "", note: lost > 0 ? `losing ${pps(lost)}` : fill};
}

function portBox(column, ports, counter) {
  const ailing = ports.filter((port) => port.tone);
  const kinds = some([...new Set(ports.map((port) => port.kind))]);
  const trouble = ailing.length === 1 && ports.length > 1 ? `${ailing[0].name}: ${ailing[0].stateText}`
    : ports.length > 1 ? `${ailing.length} need attention` : ports[0].stateText;
  return {column, holds: ports.map((port) => `${counter} ${port.name}`), name: groupName(ports, column ? "output" : "input"),
          value: pps(sum(ports.map((port) => port.rates[counter]))), tone: worst(ailing.map((port) => port.tone)),
          note: ailing.length ? trouble : kinds};
}

function lcoreBoxes(status, stage, column) {
  const lcores = status.lcores.map((lcore, id) => ({...lcore, id, busy: Math.min(status.rates.lcores[id].busy_seconds, 1)}));
  return boxesOf(lcores.filter((lcore) => lcore.stages.includes(stage))).map((group) => ({
    column, holds: group.map((lcore) => `${stage} ${lcore.id}`), name: stage, isRound: true,
    value: `${group.length > 1 ? "up to " : ""}${percent(Math.max(...group.map((lcore) => lcore.busy)))} busy`,
    note: group.length > 1 ? plural(group.length, "lcore") : `lcore ${group[0].id}, CPU ${group[0].cpu}`}));
}

function diagramOf(status) {
  const ringsOf = (port) => status.ringList.filter((ring) => ring.port === port.name);
  const outputs = boxesOf(status.portList.filter((port) => ringsOf(port).length && (port.output || !port.input)),
                          (port) => port.pool ?? port, (port) => port.pool ?? port.kind, (port) => port.kind);
  const boxes = [
    ...boxesOf(status.portList.filter((port) => port.input), (port) => port.kind).map((ports) => portBox(0, ports, "received")),
    ...boxesOf(status.ringList.filter((ring) => ring.port === null)).map((rings) => ringBox(2, rings)),
    ...outputs.map((ports) => ringBox(4, ports.flatMap(ringsOf))),
    ...outputs.map((ports) => portBox(6, ports, "sent")),
    ...lcoreBoxes(status, "rx", 1), ...lcoreBoxes(status, "parse", 3), ...lcoreBoxes(status, "tx", 5),
  ];
  const links = status.lcores.flatMap((lcore, id) => lcore.inputs.map(
    (name) => [`received ${name}`, `rx ${id}`, own(status.rates.ports, name)?.received]));
  for (const {name, port, writers, readers, rates} of status.ringList) {
    const [before, after] = port === null ? ["rx", "parse"] : ["parse", "tx"];
    for (const id of writers) links.push([`${before} ${id}`, `ring ${name}`, rates.dequeued]);
    for (const id of readers) {
      links.push([`ring ${name}`, `${after} ${id}`, rates.dequeued]);
      if (port !== null && boxes.some((box) => box.holds.includes(`ring ${name}`))) links.push([`tx ${id}`, `sent ${port}`, rates.dequeued]);
    }
  }
  return {boxes, links};
}

function drawEdges(boxes, links) {
  const frame = byId("diagram").getBoundingClientRect();
  const places = new Map();
  for (const element of byId("stages").querySelectorAll(".node")) {
    const place = element.getBoundingClientRect();
    for (const held of boxes[element.dataset.box].holds) places.set(held, place);
  }
  const edges = new Map();
  for (const [from, to, rate] of links) {
    const [a, b] = [places.get(from), places.get(to)];
    if (!a || !b) continue;
    const [left, right] = [a.right - frame.x, b.left - frame.x];
    const [start, end] = [a, b].map((place) => place.y + place.height / 2 - frame.y);
    const path = `M${left} ${start}C${(left + right) / 2} ${start} ${(left + right) / 2} ${end} ${right} ${end}`;
    edges.set(path, edges.get(path) || rate > 0);
  }
  render("edges", [...edges].map(([d, isMoving]) => h("path", {d, class: isMoving ? "moving" : ""})));
}

function showDiagram(status) {
  const {boxes, links} = diagramOf(status);
  const node = (box) => h("div", {key: box.holds[0], class: `node ${box.tone ?? ""} ${box.isRound ? "round" : ""}`, "data-box": boxes.indexOf(box)},
    h("b", {}, box.name), box.value && h("span", {}, box.value),
    box.meters && h("span", {class: box.meters.length > 1 ? "meters" : ""}, box.meters.map(meter)), note(box.note));
  render("stages", COLUMNS.map((title, column) => h("div", {class: "stage"},
    h("h3", {}, title), h("div", {}, boxes.filter((box) => box.column === column).map(node)))));
  drawEdges(boxes, links);
}
