"""Quality against time: a column for each task, and a row for each slow link."""

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from racing.entrants import BORROWER, RIVALS, TUNED, UNTUNED
from racing.settings import target
from racing.tasks import TASKS
from racing.tuning import SLOW

_STYLES = {
    TUNED: {"color": "#0b4fa8", "linewidth": 2.4},
    UNTUNED: {"color": "#0b4fa8", "linestyle": "--", "markerfacecolor": "white"},
    BORROWER: {"color": "#d95f02", "linestyle": "--", "markerfacecolor": "white"},
    **{
        name: {"color": color}
        for name, color in zip(
            RIVALS, ("#555555", "#a6761d", "#e6ab02", "#1b9e77", "#9467bd", "#d95f02"), strict=True
        )
    },
}


def plot(results, limits, path):
    """`results` are by task, link and entrant, and `limits` are seconds by task."""
    figure, lines = Figure((max(7, 3 * len(results)), 6), layout="constrained"), {}
    grid = figure.subplots(len(SLOW), len(results), sharey="col", squeeze=False)
    for link, row in zip(SLOW, grid, strict=True):
        for task, axes in zip(results, row, strict=True):
            for name, result in results[task][link].items():
                points = [(rung.seconds, rung.quality) for rung in result.rungs]
                (lines[name],) = axes.plot(
                    *zip(*points, strict=True), marker="o", markersize=4, **_STYLES[name]
                )
            lines["target"] = axes.axhline(target(task), color="black", linewidth=0.7)
            lines["DDP's steps, with no communication"] = axes.axvline(
                limits[task], color="gray", linestyle=":"
            )
            axes.set_title(f"{task}\n{link.mbit} Mbit/s, {link.delay_ms} ms", fontsize=10)
            axes.set(xscale="log", xlabel="seconds")
            axes.set_ylabel("test accuracy" if TASKS[task].is_classifier else "test loss")
            left, right = axes.get_xlim()
            axes.set_xticks([t for t in (0.5, 1, 2, 5, 10, 20, 50, 100, 200) if left <= t <= right])
            axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    figure.legend(
        lines.values(), lines, loc="outside lower center", ncols=1 + len(results), frameon=False
    )
    figure.savefig(path, dpi=90)
