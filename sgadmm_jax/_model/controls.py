"""Cut a trajectory game's controls into two stages, join them again, and shift them in time.

A player with a `branch_time` learns the scenario at that step. Its controls before then are its
*trunk*, which is the same in all scenarios. Those from then on are its *branch*, and each scenario
has its own. The trunks are the x of a `TwoStageGame`, and the branches its y. A trunk or a branch
with no steps is `None`. A game with no branches at all has only x.

`TrajectoryGame` calls these functions. Controls are pytrees of arrays with a leading axis of steps.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

PerPlayer = tuple[PyTree, ...]


def split_controls(
    controls: Sequence[PyTree], branch_times: Sequence[int], horizon: int
) -> tuple[PerPlayer, PerPlayer]:
    """Cut each player's controls at its branch time. Returns the trunks and the branches."""
    return _split(controls, branch_times, horizon, take_steps=lambda leaf, steps: leaf[steps])


def split_bounds(
    bounds: Sequence[PyTree], branch_times: Sequence[int], horizon: int
) -> tuple[PerPlayer, PerPlayer]:
    """The bounds on the trunks and those on the branches, from each player's bound on its controls.

    A bound varies with the step if it has at least two axes, and the first is as long as the
    horizon. It is then cut like the controls. Any other bound applies to both stages as it is.
    """

    def take_steps(leaf: PyTree, steps: slice) -> PyTree:
        varies_with_step = np.ndim(leaf) > 1 and len(leaf) == horizon
        return leaf[steps] if varies_with_step else leaf

    return _split(bounds, branch_times, horizon, take_steps=take_steps)


def _split(
    entries: Sequence[PyTree],
    branch_times: Sequence[int],
    horizon: int,
    *,
    take_steps: Callable[[PyTree, slice], PyTree],
) -> tuple[PerPlayer, PerPlayer]:
    """Each player's entry for the steps before its branch time, and its entry for the rest.

    `take_steps(leaf, steps)` returns the part of one leaf that belongs to these steps.
    """

    def part(entry: PyTree, steps: slice) -> PyTree:
        has_steps = len(range(horizon)[steps]) > 0
        if not has_steps:
            return None
        return jax.tree.map(lambda leaf: take_steps(leaf, steps), entry, is_leaf=_is_number_list)

    pairs = list(zip(entries, branch_times, strict=True))
    trunks = tuple(part(entry, slice(None, branch_time)) for entry, branch_time in pairs)
    branches = tuple(part(entry, slice(branch_time, None)) for entry, branch_time in pairs)
    return trunks, branches


def _is_number_list(node: object) -> bool:
    """Whether a node is a list of Python numbers, which stands for one array."""
    return isinstance(node, list) and all(isinstance(entry, int | float) for entry in node)


def join_controls(trunks: Sequence[PyTree], branches: Sequence[PyTree]) -> PerPlayer:
    """Each player's controls over the whole horizon in one scenario: its trunk, then its branch."""

    def join(trunk: PyTree, branch: PyTree) -> PyTree:
        parts = [part for part in (trunk, branch) if part is not None]
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)

    return tuple(map(join, trunks, branches))


def spans_horizon(controls: PyTree, horizon: int) -> bool:
    """Whether every array of the controls has a leading axis as long as the horizon."""
    return all(leaf.shape[:1] == (horizon,) for leaf in jax.tree.leaves(controls))


class Plan(NamedTuple):
    """The parts of a solution that have an axis of steps.

    Attributes:
        trunks: The solution's x. With no branches, these are the controls for the whole horizon.
        branches: The solution's y, or `None`.
        multipliers: The multipliers of the shared constraints, or `None`.
    """

    trunks: Sequence[PyTree]
    branches: Sequence[PyTree] | None
    multipliers: PyTree


@functools.partial(jax.jit, static_argnames=("has_scenario_axis", "horizon"))
def shift_plan(plan: Plan, *, has_scenario_axis: bool, horizon: int) -> Plan:
    """The plan for one step later: step t takes the values of step t + 1, and the last is repeated.

    A trunk's new last control is the first control of its branches, averaged evenly over the
    scenarios. `has_scenario_axis` says whether the branches and the multipliers have a leading axis
    of scenarios before that of steps.
    """
    mean_branches = plan.branches
    if has_scenario_axis:
        mean_branches = jax.tree.map(lambda leaf: leaf.mean(axis=0), plan.branches)
    controls = plan.trunks if mean_branches is None else join_controls(plan.trunks, mean_branches)
    if not spans_horizon(controls, horizon):
        raise ValueError(
            f"solution: expected controls for {horizon} steps, the horizon, "
            f"got {jax.tree.map(jnp.shape, controls)}"
        )

    def shift_trunk(trunk: PyTree, whole: PyTree) -> PyTree:
        if trunk is None:
            return None
        return jax.tree.map(lambda old, leaf: _shift(leaf, axis=0)[: len(old)], trunk, whole)

    shift_steps = functools.partial(_shift, axis=1 if has_scenario_axis else 0)
    return Plan(
        trunks=[shift_trunk(*pair) for pair in zip(plan.trunks, controls, strict=True)],
        branches=jax.tree.map(shift_steps, plan.branches),
        multipliers=jax.tree.map(shift_steps, plan.multipliers),
    )


def _shift(array: Array, axis: int) -> Array:
    """Drop the first entry along an axis, and repeat the last."""
    steps = np.arange(array.shape[axis])
    return jnp.take(array, np.minimum(steps + 1, steps[-1]), axis)
