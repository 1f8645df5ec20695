"""Draw figures from the suites' records.

The command line calls `draw` once the suites have run. It saves up to three files.

    scaling.png   Each solver's time against the number of scenarios.
    figure1.png   The paper's Figure 1: the Lyapunov function at each iteration.
    figure2.png   The paper's Figure 2: each iterative solver's error against time.
"""

import numpy as np
from matplotlib.figure import Figure

from .reference import TARGET
from .suites import OURS

# In inches.
_HEIGHT = 3.8
_LEGEND_WIDTH = 2.2

# The game and the number of scenarios in each panel.
_FIGURE_2_PANELS = [
    ("rendezvous", 10),
    ("rendezvous", 100),
    ("rendezvous", 1000),
    ("unicycle", 1000),
]


def draw(results, folder):
    """Save each figure whose suite is in `results`, which maps a suite's name to its records."""
    races = results.get("scenarios", []) + results.get("nonconvex", [])
    solvers = dict.fromkeys(record["solver"] for record in races)
    # Ours comes first, so the others take Matplotlib's colours from C0 on.
    colours = {name: "black" if name == OURS else f"C{i - 1}" for i, name in enumerate(solvers)}
    if "scenarios" in results:
        _save(_time_against_scenarios(results["scenarios"], colours), folder / "scaling.png")
        _save(_error_against_time(races, colours), folder / "figure2.png")
    if "lyapunov" in results:
        _save(_lyapunov(results["lyapunov"]), folder / "figure1.png")


def _panels(count, width, **options):
    """A figure, and its axes in one row."""
    figure = Figure(figsize=(width * count + _LEGEND_WIDTH, _HEIGHT), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False, **options)[0]


def _save(figure, path):
    """Save the figure, with one legend for all its panels."""
    lines = {line.get_label(): line for ax in figure.axes for line in ax.lines}
    # Matplotlib gives a line with no label one that starts with an underscore.
    lines = {label: line for label, line in lines.items() if not label.startswith("_")}
    figure.legend(lines.values(), lines, loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


def _time_against_scenarios(records, colours):
    games = list(dict.fromkeys(record["game"] for record in records))
    figure, axes = _panels(len(games), width=4.2, sharey=True)
    for ax, game in zip(axes, games, strict=True):
        finished = [r for r in records if r["game"] == game and r["outcome"] == "ok"]
        for solver, colour in colours.items():
            counts = [r["count"] for r in finished if r["solver"] == solver]
            seconds = [r["seconds"] for r in finished if r["solver"] == solver]
            if counts:
                ax.loglog(counts, seconds, "o-", color=colour, label=solver, markersize=4)
        ax.set(title=game, xlabel="scenarios")
    axes[0].set_ylabel("seconds to an error of 1e-6")
    return figure


def _error_against_time(records, colours):
    """A curve for each iterative solver, and a triangle where the default method finished."""
    panels = {}
    for key in _FIGURE_2_PANELS:
        races = [r for r in records if (r["game"], r["count"]) == key]
        if races:
            panels[key] = races
    figure, axes = _panels(len(panels), width=2.9, sharey=True, sharex=True)
    for ax, ((game, count), races) in zip(axes, panels.items(), strict=True):
        for record in races:
            style = {"color": colours[record["solver"]], "label": record["solver"]}
            if "trace" in record:
                seconds, errors = np.transpose(record["trace"])
                ax.loglog(seconds, errors, "o-", markevery=[-1], **style)
            elif record["solver"] == OURS and "error" in record:
                ax.loglog(record["seconds"], max(record["error"], TARGET / 10), "v", **style)
        ax.axhline(TARGET, color="grey", linestyle=":")
        ax.set(title=f"{game}, S = {count:,}", xlabel="seconds")
    axes[0].set_ylabel("error")
    return figure


def _lyapunov(records):
    figure, axes = _panels(2, width=4.2)
    titles = {"lyapunov": "Lyapunov function V(k)", "primal": "its primal part"}
    for ax, (key, title) in zip(axes, titles.items(), strict=True):
        for record in records:
            if key in record:
                label = f"S = {record['count']}, {record['binding']} binding"
                ax.semilogy(record[key], label=label)
        ax.set(title=title, xlabel="iteration")
    return figure
