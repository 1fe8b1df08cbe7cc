"""Runs ringpipe and each peer in turn, and prints the tables of docs/performance.md."""
import argparse
import os
import pathlib
import re
import sys
import tempfile

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parents[1] / "e2e"))
import comparisons  # noqa: E402
import costs  # noqa: E402
from figures import chart, spread, table  # noqa: E402


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", default="", help="a pattern for: " + ", ".join(f.__name__ for f in comparisons.ALL + costs.ALL)
    )
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--chart", type=os.path.abspath, help="where to write an SVG chart")
    options = parser.parse_args()

    def chosen(functions):
        return [function for function in functions if re.search(options.only, function.__name__)]

    with tempfile.TemporaryDirectory() as directory:
        os.chdir(directory)
        rows, bars = [], []
        for group in chosen(comparisons.ALL):
            for case in group():
                own, peer, ratios, ratio = comparisons.measure(case, options.runs)
                rows.append([case.work, case.peer_name, case.unit, spread(own), spread(peer), spread(ratios)])
                if group in comparisons.CHARTED:
                    bars.append((f"{case.work} / {case.peer_name}".replace("`", ""), ratio))
                print(*rows[-1], sep=" | ", file=sys.stderr)
        if rows:
            print(table(["Work", "Peer", "Unit", "ringpipe", "Peer", "Ratio"], rows), flush=True)
        if options.chart:
            chart(options.chart, bars, "ringpipe's speed as a multiple of the peer's")
        for cost in chosen(costs.ALL):
            print(cost(options.runs), flush=True)


if __name__ == "__main__":
    main()
