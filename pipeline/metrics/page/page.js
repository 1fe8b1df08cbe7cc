// Asks the daemon every second, and shows what it says.

const known = {status: null, rules: [], reasons: null, flows: null, lastAnswer: null, isStale: false};

async function ask(route) {
  const response = await fetch(route, {signal: AbortSignal.timeout(3000)});
  if (!response.ok) throw new Error(`${route}: ${response.status}`);
  return response.json();
}

function show() {
  document.body.className = !known.status ? "connecting" : known.isStale ? "stale" : "";
  if (known.isStale) showSilence(known.lastAnswer);
  if (!known.status) return;
  const status = {
    ...known.status,
    portList: listPorts(known.status, known.isStale),
    ringList: known.status.rings.map((ring, i) => ({...ring, rates: known.status.rates.rings[i]})),
  };
  if (!known.isStale) showVerdict(status);
  render("about", `${status.version}, ${known.isStale ? "out of contact" : `forwarding for ${duration(status.seconds)}`}`);
  showTiles(status);
  showFacts(status);
  showPorts(status);
  showDrops(status, known.reasons);
  showEvents(status);
  showRules(status, known.rules);
  render("largest", largestFlows(status, known.flows));
  showCounters(status);
  showDiagram(status);
}

async function learn() {
  const before = known.status;
  const status = await ask("status");
  const hasNewRules = !before || known.isStale || status.seconds < before.seconds || status.reloads.success !== before.reloads.success;
  if (hasNewRules) [known.rules, known.reasons] = await Promise.all([ask("rules"), ask("reasons")]);
  // A reload may turn the flows off between the two requests, which is no loss of contact.
  known.flows = status.show_flows ? await ask("flows").catch(() => null) : null;
  Object.assign(known, {status, lastAnswer: new Date(), isStale: false});
}

const redraw = () => keepingSelection(show);

async function refresh() {
  await learn().catch(() => { known.isStale = true; });
  setTimeout(refresh, 1000);
  redraw();
}

byId("rule-search").oninput = byId("rule-order").onchange = window.onresize = redraw;
byId("more-rules").onclick = () => {
  ruleView.most += RULES_AT_A_TIME;
  redraw();
};
refresh();
