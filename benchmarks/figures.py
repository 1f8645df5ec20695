"""Figures from the suites' records."""

import numpy as np
from matplotlib.figure import Figure

from .reference import TARGET
from .suites import OURS


def draw(results, folder):
    races = results.get("scenarios", []) + results.get("nonconvex", [])
    solvers = dict.fromkeys(record["solver"] for record in races)
    colours = {name: "black" if name == OURS else f"C{i - 1}" for i, name in enumerate(solvers)}
    if "scenarios" in results:
        _save(_scaling(results["scenarios"], colours), folder / "scaling.png")
        _save(_against_time(races, colours), folder / "figure2.png")
    if "lyapunov" in results:
        _save(_lyapunov(results["lyapunov"]), folder / "figure1.png")


def _panels(count, width, **options):
    figure = Figure(figsize=(width * count + 2.2, 3.8), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False, **options)[0]


def _save(figure, path):
    lines = {line.get_label(): line for ax in figure.axes for line in ax.lines}
    lines = {label: line for label, line in lines.items() if not label.startswith("_")}
    figure.legend(lines.values(), lines, loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


def _scaling(records, colours):
    games = list(dict.fromkeys(record["game"] for record in records))
    figure, axes = _panels(len(games), 4.2, sharey=True)
    for ax, game in zip(axes, games, strict=True):
        for solver, colour in colours.items():
            own = [
                r for r in records if (r["game"], r["solver"], r["outcome"]) == (game, solver, "ok")
            ]
            if own:
                counts, seconds = ([r[key] for r in own] for key in ("count", "seconds"))
                ax.loglog(counts, seconds, "o-", color=colour, label=solver, markersize=4)
        ax.set(title=game, xlabel="scenarios")
    axes[0].set_ylabel("seconds to an error of 1e-6")
    return figure


def _against_time(records, colours):
    wanted = [("rendezvous", 10), ("rendezvous", 100), ("rendezvous", 1000), ("unicycle", 1000)]
    panels = {key: [r for r in records if (r["game"], r["count"]) == key] for key in wanted}
    panels = {key: own for key, own in panels.items() if own}
    figure, axes = _panels(len(panels), 2.9, sharey=True, sharex=True)
    for ax, ((game, count), own) in zip(axes, panels.items(), strict=True):
        for record in own:
            style = {"color": colours[record["solver"]], "label": record["solver"]}
            if "trace" in record:
                ax.loglog(*np.transpose(record["trace"]), "o-", markevery=[-1], **style)
            elif record["solver"] == OURS and "error" in record:
                ax.loglog(record["seconds"], max(record["error"], TARGET / 10), "v", **style)
        ax.axhline(TARGET, color="grey", linestyle=":")
        ax.set(title=f"{game}, S = {count:,}", xlabel="seconds")
    axes[0].set_ylabel("error")
    return figure


def _lyapunov(records):
    figure, axes = _panels(2, 4.2)
    panels = {"lyapunov": "Lyapunov function V(k)", "primal": "its primal part"}
    for ax, (key, title) in zip(axes, panels.items(), strict=True):
        for record in records:
            if key in record:
                ax.semilogy(
                    record[key], label=f"S = {record['count']}, {record['binding']} binding"
                )
        ax.set(title=title, xlabel="iteration")
    return figure
