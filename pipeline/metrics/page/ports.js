// The table of ports.

// What a port that is "up" is called while the verdict has a problem of this kind with it.
const TROUBLES = {
  ring_full: "too slow", shed: "shedding", missed: "overflowing", ring_filling: "slow", deaf: "deaf",
  no_interface: "no interface", receive_errors: "bad frames",
};

// A browser puts keys like "42" first, so the ports are sorted by their ids.
function listPorts(status, isStale) {
  return Object.entries(status.ports).map(([name, port]) => {
    const problem = isStale ? undefined : status.verdict.problems.find((it) => it.port === name);
    let stateText = port.state.replace("_", " ");
    if (port.draining && ["link_down", "probe_failed"].includes(port.state)) stateText = "draining, stopped";
    else if (port.draining && port.state !== "draining") stateText += ", draining";
    else if (port.state === "up" && problem) stateText = TROUBLES[problem.kind] ?? "losing";
    return {...port, name, rates: own(status.rates.ports, name), tone: problem?.level ?? "",
            stateText: isStale ? "unknown" : stateText, cause: isStale ? null : port.cause};
  }).sort((a, b) => a.id - b.id);
}

function portRow(port, status) {
  const {rates} = port;
  const isBoth = port.input && port.output;
  const directed = (format, suffix) => (isBoth
    ? [h("div", {}, `${format(rates[`received${suffix}`])} in`), h("div", {}, `${format(rates[`sent${suffix}`])} out`)]
    : format(rates[(port.input ? "received" : "sent") + suffix]));
  const losses = Object.entries({missed: port.missed, ...port.lost}).filter(([, count]) => count > 0);
  const lostNow = rates.missed + sum(Object.values(rates.lost));
  const role = isBoth ? "in and out" : port.input ? "input" : port.output ? "output" : "unused";
  const details = [role, port.kind, port.peers > 0 && plural(port.peers, "peer"),
                   port.watching && plural(port.watching.interfaces, "interface"),
                   port.watching?.held > 0 && `${whole(port.watching.held)} held`];
  const rings = status.ringList.filter((ring) => port.output && ring.port === port.name).map(ringMeter);
  return {key: port.name, tone: port.tone, cells: [
    port.name,
    [h("span", {class: `state ${port.tone || (port.stateText === "up" ? "ok" : "")}`}, port.stateText), note(port.cause)],
    details.filter(Boolean).join(" · "),
    directed(pps, ""),
    directed(bitRate, "_bytes"),
    lostNow > 0 && h("span", {class: "loss"}, pps(lostNow)),
    losses.length > 0 && [whole(sum(losses.map(([, count]) => count))), note(losses.map(([reason]) => reason).join(", "))],
    port.flows > 0 && whole(port.flows),
    rings.length > 0 && meter(rings.reduce((a, b) => (b.share > a.share ? b : a))),
  ]};
}

function showPorts(status) {
  render("ports", table(
    [["Port", "name"], ["State", "condition"], ["Kind", "kind"], ["Packets", "number"], ["Bits", "number"],
     ["Losing", "number"], ["Lost in all", "number"], ["Flows", "number"], ["Ring", "ring"]],
    status.portList.map((port) => portRow(port, status)), "There are no ports."));
}
