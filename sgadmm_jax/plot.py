"""Figures of a solve's progress, of its answer, and of how the answer fares on fresh scenarios.

Each function draws on the matplotlib axes `ax`, or on those of a new figure, and returns the axes.
None shows or saves the figure. matplotlib comes with the `plot` extra, and is imported only when a
function needs it.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Bool, Float

from ._analysis.study import Study
from ._analysis.validate import Validation
from ._model.arrays import AnyArray, UserData
from ._model.tree import ScenarioTree
from ._results.fields import History
from ._solve.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "cost_against_risk", "lyapunov", "over_tree", "study", "trajectories"]

_LINE_STYLES = ("-", "--", ":", "-.")  # For the curves of a history, in order.
_FEW_POINTS = 30  # A curve with fewer points than this has a marker on each.
_FAINTEST_LINK = 0.03  # The least opacity of the line to a tree's node, however unlikely that is.
_FAINTEST_PATH = 0.25  # The least opacity of a trajectory, however many are drawn.


def convergence(solution: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the residuals against the iteration, on a logarithmic scale.

    The KKT residual is always drawn. ADMM's primal, dual and consensus residuals are drawn for the
    iterations in which ADMM ran over all scenarios.

    Args:
        solution: The result of a solve with `history=True`.
        ax: The axes to draw on. By default, those of a new figure.
    """
    history = _history_of(solution)
    curves = {
        "KKT residual": history.residual,
        "primal residual": history.primal_residual,
        "dual residual": history.dual_residual,
        "consensus residual": history.consensus_residual,
    }
    return _plot_by_iteration(curves, ylabel="residual", ax=_axes_or_new(ax))


def lyapunov(solution: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """Plot ADMM's Lyapunov function V(k) and its two parts against the iteration k.

    V(k) measures the distance from a reference solution, with the decisions x* and the duals
    lambda*. Its primal part is rho |M (x(k) - x*)|^2, where M copies x to every scenario. Its dual
    part is |lambda(k) - lambda*|^2 / rho.

    Args:
        solution: The result of a solve with a `reference`, by ADMM over all scenarios.
        ax: The axes to draw on. By default, those of a new figure.
    """
    history = _history_of(solution)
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
    return _plot_by_iteration(curves, ylabel="Lyapunov function", ax=_axes_or_new(ax))


def over_tree(tree: ScenarioTree, values: UserData, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a quantity against the stage, with a line from each node of a tree to its parent.

    A likelier node has a stronger line. The black curve is the mean over each stage's nodes,
    weighted by the probability of reaching them.

    Args:
        tree: The scenario tree.
        values: One number for each node, such as a decision or a price.
        ax: The axes to draw on. By default, those of a new figure.
    """
    values = np.asarray(values)
    stage = tree.stage
    weights = np.asarray(tree.weights)
    if values.shape != stage.shape:
        raise ValueError(f"values: expected shape {stage.shape}, one per node, got {values.shape}")
    ax = _axes_or_new(ax)  # This comes before the import, to explain a missing matplotlib.
    from matplotlib.collections import LineCollection

    points = np.column_stack([stage, values])
    links = np.stack([points[tree.parents[1:]], points[1:]], axis=1)  # The root has no link.
    opacity = np.clip(np.sqrt(weights[1:]), _FAINTEST_LINK, 1) if len(links) else None
    ax.add_collection(LineCollection(list(links), color="C0", alpha=opacity))

    stage_weight = np.bincount(stage, weights)  # It is below one if some leaves come earlier.
    mean = np.bincount(stage, weights * values) / np.where(stage_weight > 0, stage_weight, np.nan)
    ax.plot(mean, "o-", color="black", markersize=3, label="mean")
    ax.set_xlabel("stage")
    ax.autoscale_view()
    return ax


def study(result: Study, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the violation rate and the largest regret against the number of scenarios.

    A line is the median over the repeats that were solved, and a band is their range. The number of
    failed repeats is written above the axes. Both scales are logarithmic, so a quantity that is
    never positive is left out.

    Args:
        result: What `sgadmm_jax.study` returned.
        ax: The axes to draw on. By default, those of a new figure.
    """
    if not isinstance(result, Study):
        raise TypeError(f"result: expected that of study, got {type(result).__name__}")
    ax = _axes_or_new(ax)
    order = np.argsort(result.counts)
    counts = np.array(result.counts)[order]
    is_solved = np.asarray(result.success)[order]

    curves = {
        "violation rate": np.asarray(result.violation_rate),
        "largest regret": np.asarray(result.regret).max(axis=2),  # Over the players.
    }
    for name, values in curves.items():
        least, median, most = _range_over_solved(values[order], is_solved)
        if (most > 0).any():
            (line,) = ax.loglog(counts, median, "o-", label=name)
            ax.fill_between(counts, least, most, color=line.get_color(), alpha=0.2, linewidth=0)

    for count, num_failed in zip(counts, (~is_solved).sum(axis=1), strict=True):
        if num_failed:
            transform = ax.get_xaxis_transform()  # x is in the data's units, and y = 1 is the top.
            label = f"{num_failed} failed"
            ax.text(count, 1.01, label, transform=transform, ha="center", color="C3")
    ax.set(xlabel="scenarios", ylabel="on fresh scenarios", xscale="log", xticks=counts)
    if ax.lines:
        ax.legend()
    return ax


def _range_over_solved(
    values: Float[np.ndarray, "counts repeats"], is_solved: Bool[np.ndarray, "counts repeats"]
) -> Float[np.ndarray, "3 counts"]:
    """For each count, the least, the median and the largest of the solved repeats, or else NaN."""
    quantiles = [
        np.quantile(repeats[solved], [0, 0.5, 1]) if solved.any() else [np.nan] * 3
        for repeats, solved in zip(values, is_solved, strict=True)
    ]
    return np.array(quantiles).T


def trajectories(
    states: Sequence[UserData],
    binding: AnyArray | Sequence[bool] | None = None,
    *,
    coordinates: tuple[int, int] = (0, 1),
    most: int = 100,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each player's path in the plane, once for each scenario, with a dot where it ends.

    Args:
        states: One array per player, as `TrajectoryGame.rollout` returns them. Its shape is
            (scenarios, times, entries of the state), or (times, entries) for a single path.
        binding: One boolean per scenario, such as `solution.binding`. The scenarios that it marks
            are all drawn, in black.
        coordinates: Which two entries of the state give the horizontal and the vertical position.
        most: How many of the unmarked scenarios to draw at most. The first ones are taken.
        ax: The axes to draw on. By default, those of a new figure.
    """
    ax = _axes_or_new(ax)
    for player, player_states in enumerate(states):
        paths = _paths_in_plane(np.asarray(player_states), coordinates, f"states[{player}]")
        is_marked = np.zeros(len(paths), bool) if binding is None else np.asarray(binding)
        if is_marked.shape != (len(paths),) or is_marked.dtype != bool:
            raise ValueError(
                f"binding: expected {len(paths)} booleans, got shape {is_marked.shape}"
            )
        _plot_player(ax, player, ordinary=paths[~is_marked][:most], marked=paths[is_marked])

    if binding is not None and np.any(binding):
        label = "binding scenarios"  # An empty line gives the legend its entry.
        ax.plot([], [], color="black", marker="o", markerfacecolor="white", label=label)
    ax.set(xlabel=f"state[{coordinates[0]}]", ylabel=f"state[{coordinates[1]}]")
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend()
    return ax


def _paths_in_plane(
    states: np.ndarray, coordinates: tuple[int, int], name: str
) -> Float[np.ndarray, "scenarios times 2"]:
    """The two chosen entries of one player's states. A single path gains an axis of scenarios."""
    if states.ndim not in (2, 3) or states.shape[-1] <= max(coordinates):
        raise ValueError(
            f"{name}: expected shape (S, T + 1, entries) with entries {coordinates}, "
            f"got {states.shape}"
        )
    return states.reshape(-1, *states.shape[-2:])[:, :, list(coordinates)]


def _plot_player(
    ax: "Axes",
    player: int,
    *,
    ordinary: Float[np.ndarray, "ordinary times 2"],
    marked: Float[np.ndarray, "marked times 2"],
) -> None:
    """Draw a player's ordinary paths faintly in its colour, and its marked ones on top in black."""
    colour = f"C{player}"
    opacity = max(_FAINTEST_PATH, 1 / max(len(ordinary), 1))
    # Transposed, the paths are an x and a y array, with a column for each line.
    ax.plot(
        *ordinary.T,
        color=colour,
        alpha=opacity,
        linewidth=0.8,
        marker="o",
        markevery=[-1],
        markersize=3,
    )
    ax.plot(
        *marked.T,
        color="black",
        linewidth=1,
        zorder=3,
        marker="o",
        markevery=[-1],
        markersize=6,
        markerfacecolor=colour,
    )
    ax.plot([], [], color=colour, label=f"player {player}")  # This gives the legend one entry.


def cost_against_risk(validations: Sequence[Validation], *, ax: "Axes | None" = None) -> "Axes":
    """Plot each player's mean cost against the violation rate, for several decisions.

    This shows what a lower risk costs. A vertical bar is one standard error of the cost. A
    horizontal bar reaches from the violation rate to the upper confidence bound on it.

    Args:
        validations: One result of `validate` for each decision, in any order.
        ax: The axes to draw on. By default, those of a new figure.
    """
    if not len(validations):
        raise ValueError("validations: expected at least one result of validate, got none")
    ax = _axes_or_new(ax)
    by_rate = sorted(validations, key=lambda result: float(result.violation_rate))
    rates = np.array([result.violation_rate for result in by_rate], float)
    upper_bounds = np.array([result.upper_bound for result in by_rate], float)
    costs = np.array([result.costs for result in by_rate], float)
    cost_errors = np.array([result.cost_errors for result in by_rate], float)

    left_and_right = np.stack([np.zeros_like(rates), np.maximum(upper_bounds - rates, 0)])
    for player in range(costs.shape[1]):
        ax.errorbar(
            rates,
            costs[:, player],
            yerr=cost_errors[:, player],
            xerr=left_and_right,
            fmt="o-",
            markersize=4,
            elinewidth=0.8,
            label=f"player {player}",
        )
    ax.set(xlabel="violation rate on fresh scenarios", ylabel="mean cost")
    ax.legend()
    return ax


def _axes_or_new(ax: "Axes | None") -> "Axes":
    """The given axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'sgadmm-jax[plot]'") from error
    _, new_ax = pyplot.subplots(layout="constrained")
    return new_ax


def _history_of(solution: Solution) -> History:
    """The solution's history. If it has none, the error says how to record one."""
    if solution.history is None:
        raise ValueError("solution: expected one from solve(..., history=True), got no history")
    return solution.history


def _plot_by_iteration(
    curves: dict[str, Float[Array, " iterations"]], *, ylabel: str, ax: "Axes"
) -> "Axes":
    """Plot named curves from a history on a logarithmic scale.

    A history has NaN wherever a quantity was not recorded. Those entries are skipped, and a curve
    with no others is left out.
    """
    for index, (name, values) in enumerate(curves.items()):
        iterations = np.flatnonzero(np.isfinite(values))
        if len(iterations):
            marker = "o" if len(iterations) < _FEW_POINTS else ""
            style = _LINE_STYLES[index] + marker
            ax.plot(iterations, np.asarray(values)[iterations], style, label=name)
    ax.set_yscale("log", nonpositive="mask")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="iteration", ylabel=ylabel)
    ax.legend()
    return ax
