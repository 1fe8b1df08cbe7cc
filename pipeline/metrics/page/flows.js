// The largest flows, each with the commands that fetch its packets and that cut it off.

const PROTOCOLS = {1: "ICMP", 6: "TCP", 17: "UDP", 47: "GRE", 50: "ESP", 58: "ICMPv6", 132: "SCTP"};

function flowEnd(flow, side) {
  const [address, port, name] = [flow[side], flow[`${side}_port`], flow[`${side}_name`]];
  const text = port === null ? address : `${address.includes(":") ? `[${address}]` : address}:${port}`;
  const names = [name, side === "dst" && flow.server_name].filter(Boolean);
  return names.length ? [h("b", {class: "label", title: printable(names.join(", "))}, names.join(", ")), note(text)] : text;
}

function flowRow(flow) {
  const details = [PROTOCOLS[flow.proto] ?? `protocol ${flow.proto}`, flow.encrypted, flow.interface ?? flow.input];
  return {key: [flow.community_id, flow.start, flow.vlan, flow.vni].join(), cells: [
    flowEnd(flow, "src"), flowEnd(flow, "dst"), details.filter(Boolean).join(" · "),
    [size(flow.src_bytes + flow.dst_bytes), note(plural(flow.src_packets + flow.dst_packets, "packet"))],
    flow.commands && [command(flow.commands.recall), command(flow.commands.shunt)],
  ]};
}

function largestFlows(status, shown) {
  const say = (...text) => h("p", {class: "faint"}, text);
  if (!status.flows.capacity) return say("This run tracks no flows. To track them, add ", h("code", {}, "flows: {}"), " to the configuration and reload.");
  if (!status.show_flows) {
    return [say("This page asks for no password, so it shows addresses only with ", h("code", {}, "metrics.show_flows: true"),
                ". On the broker's host, this lists them:"), command("ringpipe flows")];
  }
  if (!shown?.flows) return say("Listing them…");
  return [
    h("table", {class: "cards"}, table([["From", "end"], ["To", "end"], ["Kind", "kind"], ["Size", "number"], ["Commands", "commands"]],
                                       shown.flows.map(flowRow), "No flow is live.")),
    say(h("code", {}, "recall"), " saves a flow's recorded packets", shown.can_recall ? ". " : "; this run has no recording to put in place of DIR. ",
        h("code", {}, "shunt"), " cuts the flow off", shown.can_shunt ? "." : "; it needs a control socket, and a rule with a cutoff."),
  ];
}
