// The tables of plain counters: drops, the flow table, and what the traffic holds.

const FLOW_ENDS = {closed: "by FIN or RST", idle: "at their timeout", evicted: "to make room", shutdown: "with the run"};
const REFUSALS = {flow: "a flow", count: "a flow's counts", name: "a server name", hello: "an unfinished hello"};

function showDrops(status, reasons) {
  const rows = Object.entries(status.dropped).map(([reason, total]) => (
    {reason, total, rate: status.rates.dropped[reason] ?? 0, isLoss: !status.reasons_on_purpose.includes(reason), ...reasons[reason]}));
  const missed = sum(status.portList.map((port) => port.missed));
  if (missed) {
    rows.push({reason: "missed", total: missed, rate: status.rates.missed, isLoss: true,
               meaning: "An input's NIC or kernel queue overflowed before ringpipe read it."});
  }
  rows.sort((a, b) => b.isLoss - a.isLoss || b.total - a.total);
  render("drops", table([["Reason", "words"], ["Now", "number"], ["In all", "number"]], rows.map((row) => ({
    key: row.reason, tone: row.isLoss && row.rate > 0 ? "critical" : "",
    cells: [[h("code", {}, row.reason), row.isLoss && h("span", {class: "tag"}, "loss"), note([row.meaning, row.remedy].join(" "))],
            pps(row.rate), whole(row.total)]})), "No packet has been dropped."));
}

// Each counter is a title, its path in both the status and its rates, and whether it means trouble.
function counterTable(status, title, counters, whenEmpty) {
  const rows = counters.filter(([, path]) => path.reduce(own, status) > 0).map(([name, path, isTrouble]) => {
    const rate = path.reduce(own, status.rates) ?? 0;
    return {key: name, tone: isTrouble && rate > 0 ? "warning" : "", cells: [name, exact(rate), whole(path.reduce(own, status))]};
  });
  return table([[title, "words"], ["A second", "number"], ["In all", "number"]], rows, whenEmpty);
}

function showCounters(status) {
  const {flows} = status;
  render("flows", counterTable(status, `${whole(flows.active)} active, ${whole(flows.shunts)} shunted`, [
    ["Begun", ["flows", "created"]],
    ...Object.keys(flows.ended).map((end) => [`Ended ${FLOW_ENDS[end] ?? end}`, ["flows", "ended", end], end === "evicted"]),
    ...Object.keys(flows.refused).map((what) => [`No room for ${REFUSALS[what] ?? what}`, ["flows", "refused", what], true]),
    ...Object.keys(flows.records).flatMap((to) => [[`Records written to ${to}`, ["flows", "records", to, "written"]],
                                                   [`Records lost for ${to}`, ["flows", "records", to, "lost"], true]]),
  ], flows.capacity ? "No flow has begun." : "This run tracks no flows."));
  const groups = {parsed: "", wrappers: "wrapped in ", opaque: "no IP found, at ", reassembly: "fragments: "};
  render("contents", counterTable(status, "Packets", Object.entries(groups).flatMap(
    ([group, prefix]) => Object.keys(status[group]).map((name) => [prefix + name, [group, name]])), "Nothing has arrived."));
}
