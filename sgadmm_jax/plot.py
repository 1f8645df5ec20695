"""Figures. Each function draws on `ax`, or on new axes, and returns them.

They need matplotlib, which comes with the `plot` extra.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ._analysis.study import Study
from ._model.tree import ScenarioTree
from ._results.fields import History
from ._solve.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "cost_against_risk", "lyapunov", "over_tree", "study", "trajectories"]


def convergence(solution: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """The residuals at each iteration of a solve with `history=True`."""
    history = _history(solution)
    curves = {
        "KKT residual": history.residual,
        "primal residual": history.primal_residual,
        "dual residual": history.dual_residual,
        "consensus residual": history.consensus_residual,
    }
    return _curves(curves, "residual", _axes(ax))


def lyapunov(solution: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """The Lyapunov function and its two parts, for a solve with a `reference`."""
    history = _history(solution)
    if np.isnan(history.lyapunov).all():
        raise ValueError(
            "solution: expected one from solve(..., reference=...) with ADMM over all scenarios, "
            "as in ScenarioADMM.paper, got one with no Lyapunov function"
        )
    curves = {
        "V(k)": history.lyapunov,
        "primal part": history.lyapunov_primal,
        "dual part": history.lyapunov_dual,
    }
    return _curves(curves, "Lyapunov function", _axes(ax))


def over_tree(tree: ScenarioTree, values: Any, *, ax: "Axes | None" = None) -> "Axes":
    """A quantity by stage, with a line from each node to its parent, and its mean in black.

    Args:
        tree: The tree. A likelier node has a stronger line.
        values: One number for each node, such as a decision or a price.
        ax: Where to draw.
    """
    values, stage, weights = np.asarray(values), tree.stage, np.asarray(tree.weights)
    if values.shape != stage.shape:
        raise ValueError(f"values: expected shape {stage.shape}, one per node, got {values.shape}")
    ax, points = _axes(ax), np.c_[stage, values]
    from matplotlib.collections import LineCollection

    lines = np.stack([points[tree.parents[1:]], points[1:]], 1)
    strength = np.clip(np.sqrt(weights[1:]), 0.03, 1) if len(lines) else None
    ax.add_collection(LineCollection(list(lines), color="C0", alpha=strength))
    reached = np.bincount(stage, weights)
    mean = np.bincount(stage, weights * values) / np.where(reached > 0, reached, np.nan)
    ax.plot(mean, "o-", color="black", markersize=3, label="mean")
    ax.set_xlabel("stage")
    ax.autoscale_view()
    return ax


def study(result: Study, *, ax: "Axes | None" = None) -> "Axes":
    """The violation rate and the largest regret against the count, from `study`.

    A line is the median of the solved repeats, and a band their range. Failures are counted above.
    """
    if not isinstance(result, Study):
        raise TypeError(f"result: expected that of study, got {type(result).__name__}")
    ax, order = _axes(ax), np.argsort(result.counts)
    counts, success = np.array(result.counts)[order], np.asarray(result.success)[order]
    curves = {"violation rate": result.violation_rate, "largest regret": np.max(result.regret, 2)}
    for name, values in curves.items():
        rows = [row[solved] for row, solved in zip(np.asarray(values)[order], success, strict=True)]
        marks = [np.quantile(row, [0, 0.5, 1]) if len(row) else [np.nan] * 3 for row in rows]
        low, middle, high = np.array(marks).T
        if (high > 0).any():
            (line,) = ax.loglog(counts, middle, "o-", label=name)
            ax.fill_between(counts, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    for count, failed in zip(counts, (~success).sum(1), strict=True):
        if failed:
            place = ax.get_xaxis_transform()
            ax.text(count, 1.01, f"{failed} failed", transform=place, ha="center", color="C3")
    ax.set(xlabel="scenarios", ylabel="on fresh scenarios", xscale="log", xticks=counts)
    if ax.lines:
        ax.legend()
    return ax


def trajectories(
    states: Sequence[Any],
    binding: Any = None,
    *,
    coordinates: tuple[int, int] = (0, 1),
    most: int = 100,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each player's paths across scenarios, with a dot where each ends.

    Args:
        states: One array per player, as from `TrajectoryGame.rollout`.
        binding: Which scenarios to mark, as in `solution.binding`.
        coordinates: The two entries of the state to plot.
        most: How many of the other scenarios to draw.
        ax: The axes to draw on.
    """
    ax = _axes(ax)
    for i, state in enumerate(map(np.asarray, states)):
        if state.ndim not in (2, 3) or state.shape[-1] <= max(coordinates):
            raise ValueError(
                f"states[{i}]: expected shape (S, T + 1, entries) with entries {coordinates}, "
                f"got {state.shape}"
            )
        paths = state.reshape(-1, *state.shape[-2:])[:, :, list(coordinates)]
        marked = np.zeros(len(paths), bool) if binding is None else np.asarray(binding)
        if marked.shape != (len(paths),) or marked.dtype != bool:
            raise ValueError(f"binding: expected {len(paths)} booleans, got shape {marked.shape}")
        dot: dict[str, Any] = {"marker": "o", "markevery": [-1]}
        others = paths[~marked][:most]
        alpha = max(0.25, 1 / max(len(others), 1))
        ax.plot(*others.T, color=f"C{i}", alpha=alpha, linewidth=0.8, markersize=3, **dot)
        ax.plot(
            *paths[marked].T,
            color="black",
            linewidth=1,
            zorder=3,
            markerfacecolor=f"C{i}",
            markersize=6,
            **dot,
        )
        ax.plot([], [], color=f"C{i}", label=f"player {i}")
    if binding is not None and np.any(binding):
        ax.plot(
            [], [], color="black", marker="o", markerfacecolor="white", label="binding scenarios"
        )
    ax.set(xlabel=f"state[{coordinates[0]}]", ylabel=f"state[{coordinates[1]}]")
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend()
    return ax


def cost_against_risk(validations: Sequence[Any], *, ax: "Axes | None" = None) -> "Axes":
    """Each player's cost against the violation rate, from several results of `validate`.

    Bars show one standard error of the cost, and reach right to the upper bound on the risk.
    """
    if not len(validations):
        raise ValueError("validations: expected at least one result of validate, got none")
    ax = _axes(ax)
    ordered = sorted(validations, key=lambda v: float(v.violation_rate))
    rate, bound, costs, errors = (
        np.array([getattr(v, name) for v in ordered], float)
        for name in ("violation_rate", "upper_bound", "costs", "cost_errors")
    )
    reach = np.stack([0 * rate, np.maximum(bound - rate, 0)])
    for i in range(costs.shape[1]):
        ax.errorbar(
            rate,
            costs[:, i],
            errors[:, i],
            reach,
            "o-",
            markersize=4,
            elinewidth=0.8,
            label=f"player {i}",
        )
    ax.set(xlabel="violation rate on fresh scenarios", ylabel="mean cost")
    ax.legend()
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'sgadmm-jax[plot]'") from error
    return pyplot.subplots(layout="constrained")[1]


def _history(solution: Solution) -> History:
    if solution.history is None:
        raise ValueError("solution: expected one from solve(..., history=True), got no history")
    return solution.history


def _curves(curves: dict[str, Any], label: str, ax: "Axes") -> "Axes":
    for i, (name, values) in enumerate(curves.items()):
        known = np.flatnonzero(np.isfinite(values))
        if len(known):
            style = ("-", "--", ":", "-.")[i] + ("o" if len(known) < 30 else "")
            ax.plot(known, np.asarray(values)[known], style, label=name)
    ax.set_yscale("log", nonpositive="mask")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="iteration", ylabel=label)
    ax.legend()
    return ax
