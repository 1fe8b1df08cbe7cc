// The daemon's verdict and its recent events. The page judges nothing itself.

const LINES_UNFOLDED = 4;
const problemKey = (problem) => `${problem.kind} ${problem.port ?? problem.rule ?? problem.text}`;

function problemLine(problem) {
  const figures = problem.rate > 0 ? `${exact(problem.rate)} ${problem.unit} a second, ${whole(problem.total)} in all`
                                   : problem.total > 0 && `${whole(problem.total)} ${problem.unit}`;
  return h("div", {key: problemKey(problem), class: "line"},
           h("span", {class: "text"}, problem.text), " ", figures && h("span", {class: "figures"}, figures),
           problem.error && h("pre", {}, problem.error), problem.command && command(problem.command));
}

function folded(lines) {
  if (lines.length <= LINES_UNFOLDED) return lines;
  const rest = lines.slice(LINES_UNFOLDED - 1);
  return [lines.slice(0, LINES_UNFOLDED - 1), h("details", {key: "rest"}, h("summary", {}, `and ${rest.length} more like these`), rest)];
}

// Twenty sensors that fail alike share one remedy.
function problemGroups(problems, toneOf) {
  const groups = new Map();
  for (const problem of problems) {
    const key = `${problem.level} ${problem.remedy}`;
    groups.set(key, [...groups.get(key) ?? [], problem]);
  }
  return [...groups].map(([key, alike]) => h("div", {key, class: `problem ${toneOf(alike[0])}`},
    folded(alike.map(problemLine)), h("p", {key: "remedy", class: "remedy"}, alike[0].remedy)));
}

function showVerdict({verdict}) {
  byId("verdict").className = verdict.level;
  render("summary", verdict.summary);
  render("problems", problemGroups(verdict.problems, (problem) => problem.level),
         verdict.earlier.length > 0 && h("details", {key: "earlier", id: "earlier", open: verdict.problems.length ? undefined : ""},
           h("summary", {}, "Earlier losses, which have stopped"), problemGroups(verdict.earlier, () => "past")));
}

function showSilence(lastAnswer) {
  byId("verdict").className = "critical";
  render("summary", "ringpipe does not answer.");
  render("problems", h("div", {key: "silence", class: "problem critical"},
    h("div", {class: "line"}, lastAnswer ? `Its last answer was at ${clock(lastAnswer)}. The grey figures below are from then.`
                                         : "It has not answered since this page was opened."),
    h("p", {class: "remedy"}, "Check that it runs, and that this device can reach it. The page keeps trying.")));
}

function showEvents({events}) {
  const rows = events.map((event) => {
    const [began, ended] = [new Date(event.began), new Date(event.ended)];
    const lasted = ended - began >= 1000 ? `, over ${duration((ended - began) / 1000 + 1)}` : "";
    return {key: `${event.began} ${event.text}`, tone: event.level,
            cells: [clock(began), [event.text, note(event.count > 0 && `${whole(event.count)} ${event.unit}${lasted}`)]]};
  });
  render("events", table([["Time", "time"], ["Event", "words"]], rows.reverse(), "Nothing has happened since the start."));
}
