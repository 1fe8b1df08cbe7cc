// The table of rules, which can be searched and sorted.

const RULES_AT_A_TIME = 1000;
const ruleView = {most: RULES_AT_A_TIME, places: new Map()};

function actionText(rule) {
  const outputs = rule.outputs.length ? some(rule.outputs) : "no sensor";
  const text = {drop: "drop", forward: `forward to ${outputs}`, balance: `balance over ${outputs}`}[rule.verdict] ?? "count";
  return rule.continue ? `${text}, and continue` : text;
}

// While somebody points at the table or selects in it, its rows keep their places.
function sortRules(rules) {
  if (byId("rule-order").value === "position") return rules;
  const selection = getSelection();
  const isInUse = (matchMedia("(hover)").matches && byId("rules").matches(":hover")) ||
                  (!selection.isCollapsed && byId("rules").contains(selection.anchorNode));
  if (isInUse && rules.every((rule) => ruleView.places.has(rule.name))) {
    return rules.sort((a, b) => ruleView.places.get(a.name) - ruleView.places.get(b.name));
  }
  rules.sort((a, b) => b.rate - a.rate || b.total - a.total);
  ruleView.places = new Map(rules.map((rule, place) => [rule.name, place]));
  return rules;
}

function showRules(status, descriptions) {
  const words = byId("rule-search").value.toLowerCase().split(/\s+/);
  const all = descriptions.map((rule, i) => (
    {...rule, position: i + 1, rate: own(status.rates.rules, rule.name) ?? 0, total: own(status.rules, rule.name) ?? 0}));
  const found = sortRules(all).filter((rule) => {
    const text = [rule.name, actionText(rule), ...rule.outputs].join("\n").toLowerCase();
    return words.every((word) => text.includes(word));
  });
  const rows = found.slice(0, ruleView.most).map((rule) => ({
    key: rule.name, tone: status.verdict.problems.find((it) => it.rule === rule.name)?.level,
    cells: [rule.name, actionText(rule), whole(rule.position), pps(rule.rate),
            percent(Math.min(rule.rate / status.rates.received || 0, 1)), whole(rule.total)]}));
  render("rules", table([["Rule", "name"], ["Action", "kind"], ["Position", "number"], ["Matching", "number"],
                         ["Of received", "number"], ["In all", "number"]], rows, "No rule matches the search."));
  render("rule-count", found.length === all.length ? `${plural(all.length, "rule")}. The first that matches decides, unless it continues.`
                                                   : `${whole(found.length)} of ${plural(all.length, "rule")}`);
  byId("more-rules").hidden = found.length <= ruleView.most;
}
