// The totals, which add up, with their graphs; and the few facts that say what the broker is doing.

// The next of 1, 2, 5, 10 and so on, so that a graph's scale is a round number.
function roundUp(number) {
  const power = 10 ** Math.floor(Math.log10(Math.max(number, 1)));
  return power * [1, 2, 5, 10].find((step) => step * power >= number);
}

function graph(seconds, values, top) {
  const span = Math.max(seconds.at(-1) - seconds[0] || 0, 10);
  const x = (i) => (100 - 100 * (seconds.at(-1) - seconds[i]) / span).toFixed(2);
  const line = values.map((value, i) => `${i ? "L" : "M"}${x(i)} ${(100 - 100 * value / top).toFixed(1)}`).join("");
  return h("div", {class: "graph"},
    h("span", {class: "scale"}, `${compact(top)} pps`),
    h("svg", {viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": "true"},
      line && [h("path", {class: "area", d: `${line}V100H${x(0)}Z`}), h("path", {class: "trend", d: line})]),
    h("span", {class: "axis"}, h("span", {}, `${whole(span)} s ago`), h("span", {}, "now")));
}

function showTiles(status) {
  const {rates, history} = status;
  const onPurpose = sum(status.reasons_on_purpose.map((reason) => status.dropped[reason] ?? 0));
  const lost = sum(Object.values(status.dropped)) - onPurpose;
  const missed = sum(status.portList.map((port) => port.missed));
  const bytes = (counter) => bitRate(sum(status.portList.map((port) => port.rates[counter])));
  // These four share a scale, so that their heights can be compared. A small loss needs its own.
  const top = roundUp(Math.max(0, ...history.received, ...history.copied, ...history.sent, ...history.on_purpose));
  const losses = history.lost.map((rate, i) => rate + history.missed[i]);
  const lossNote = rates.missed > 0 ? `and ${pps(rates.missed)} missed by inputs`
                                    : `${whole(lost)} in all${missed ? `, and ${whole(missed)} missed` : ""}`;
  // While queues fill or empty, this is what the five tiles leave over.
  const queued = rates.received + rates.copied - rates.sent - rates.on_purpose - rates.lost;
  const queueNote = Math.abs(queued) > Math.max(0.02 * rates.received, 10) &&
    (queued > 0 ? `, and ${pps(queued)} more are queuing` : `, with ${pps(-queued)} from queues`);
  const tile = (id, sign, title, text, trend = graph(history.seconds, history[id], top), tone = "") => h(
    "div", {id, class: `tile ${tone}`, "data-sign": sign}, h("h2", {}, title), h("b", {}, pps(rates[id])), note(text), trend);
  render("tiles",
    tile("received", undefined, "Received", bytes("received_bytes")),
    tile("copied", "+", "Copied", "made for further outputs"),
    tile("sent", "=", "Sent", bytes("sent_bytes") + (queueNote || "")),
    tile("on_purpose", "+", "Dropped on purpose", "as the rules ask"),
    tile("lost", "+", "Lost", lossNote, graph(history.seconds, losses, roundUp(Math.max(0, ...losses))),
         rates.lost + rates.missed > 0 ? "critical" : losses.some(Boolean) ? "past" : ""));
  render("equation", `Since the start: ${whole(status.received)} received + ${whole(status.copied)} copied = ${whole(status.sent)} sent + ` +
    `${whole(onPurpose)} dropped on purpose + ${whole(lost)} lost + ${whole(status.in_flight)} in flight`);
}

const fact = (key, title, value, text) => h("div", {key, class: `fact ${key.split(" ")[0]}`}, h("h2", {}, title), h("b", {}, value), note(text));

function savingsFact({savings, rates, portList}) {
  if (!portList.some((port) => port.output && !port.recording)) return null;
  const title = "Sensors are spared";
  if (!savings) {
    const reason = rates.lost > 0 ? "packets are lost" : rates.received > 0 ? "packets do not reach them" : "no packets arrive";
    return fact("savings", title, "not known", `while ${reason}`);
  }
  return fact("savings", title, `${percent(savings.bytes)} of the bytes`,
              `and ${percent(savings.packets)} of the packets, for ${some(savings.ports, 2)}`);
}

function showFacts(status) {
  const {flows, portList} = status;
  const watchers = portList.filter((port) => port.watching);
  const watched = (field) => sum(watchers.map((port) => port.watching[field]));
  render("facts", savingsFact(status),
    portList.filter((port) => port.recording).map(({name, recording}) => fact(
      `recording ${name}`, "Recording goes back", recording.since ? duration(recording.seconds) : "empty",
      `${name}: ${size(recording.bytes)}${recording.since ? `, since ${clock(new Date(recording.since))}` : ""}`)),
    watchers.length > 0 && fact("watching", "Watching", plural(watched("interfaces"), "interface"),
                                `${whole(watched("held"))} held, ${plural(watched("twins"), "twin packet")}`),
    flows.capacity > 0 && fact("tracking", "Tracking", plural(flows.active, "flow"),
                               `${percent(flows.active / flows.capacity)} of the room for ${whole(flows.capacity)}`));
}
