"""Medians with their spread, Markdown tables and bar charts, for every benchmark."""
import collections
import statistics

# `own` and `peer` each take one sample.
Comparison = collections.namedtuple("Comparison", "work peer_name unit own peer")
LESS_IS_BETTER = "s", "µs", "% of a CPU", "CPU s a GB"


def number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def spread(samples):
    """The median, then the lowest and highest sample."""
    if not samples:
        return ""
    middle, low, high = statistics.median(samples), min(samples), max(samples)
    return f"{number(middle)} ({number(low)}–{number(high)})"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def chart(path, rows, axis):
    """Draws rows of (label, ratio) as bars against a line at 1."""
    import matplotlib

    matplotlib.use("svg")
    from matplotlib import pyplot

    pyplot.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "ringpipe", "font.size": 9})
    figure, axes = pyplot.subplots(figsize=(8.5, 0.9 + 0.3 * len(rows)))
    labels, ratios = zip(*reversed(rows))
    colours = ["#2b7bba" if ratio >= 1 else "#d9822b" for ratio in ratios]
    axes.barh(labels, ratios, color=colours)
    for row, ratio in enumerate(ratios):
        axes.annotate(f"{ratio:.2f}", (ratio, row), (6, 0), textcoords="offset points", va="center")
    axes.axvline(1, color="grey", linewidth=0.6)
    axes.set_xlabel(axis)
    axes.margins(x=0.12)
    axes.spines[["top", "right"]].set_visible(False)
    figure.tight_layout()
    figure.savefig(path, metadata={"Date": None, "Creator": None})
