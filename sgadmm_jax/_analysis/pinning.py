"""Warn when a shared equality makes the regret of a player meaningless.

If supply must equal demand and the rivals are held, a firm cannot change what it sells. Its regret
is then zero at any feasible point, however far that is from an equilibrium. Such a player is called
*pinned*. `verify`, `regret` and `study` call this module unless they judge against prices.
"""

import jax
import numpy as np
from jaxtyping import Array, PyTree
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from .._extensive.sparsity import MOST_VARIABLES
from .._problem.layout import flatten
from .._problem.problem import Problem
from .._runtime.compile import package_settings
from .._runtime.control import varying_axes
from .._runtime.warn import warn_at_caller
from .._tracing.dependence import jacobian_pattern


def warn_if_pinned(problem: Problem, *, on_tree: bool = False) -> None:
    """Warn if the shared equalities leave some player no way to move."""
    players = _pinned_players(problem, on_tree)
    if players:
        noun = "players" if len(players) > 1 else "player"
        who = f"{noun} {', '.join(map(str, players))}"
        warn_at_caller(
            f"A shared equality leaves {who} no way to move alone, so the regret may be zero far "
            "from any equilibrium. If the equality clears a market, pass price_taking=True."
        )


def _pinned_players(problem: Problem, on_tree: bool) -> list[int]:
    """The players for whom the equalities fix every variable that they link to a rival's.

    The test reads only the pattern of the equalities' Jacobian, so it also works under `jit`. The
    variables are fixed if their columns have full structural rank.
    """
    model = problem.model
    could_be_pinned = model.num_players > 1 and model.is_equality.any()
    has_pattern = problem.num_variables <= MOST_VARIABLES and not varying_axes(problem)
    if not (could_be_pinned and has_pattern):
        return []
    # On a tree, the first stage is the parent's decision, which is judged at its own node.
    is_decided = model.structure.is_recourse if on_tree else np.ones(problem.num_variables, bool)
    pattern = _equality_pattern(problem)[:, np.flatnonzero(is_decided)]
    owners = model.player_of_variable[is_decided]

    def is_pinned(player: int) -> bool:
        columns = pattern[:, np.flatnonzero(owners == player)]
        involves_rival = pattern[:, np.flatnonzero(owners != player)].sum(axis=1) > 0
        linked = np.flatnonzero(columns[np.flatnonzero(involves_rival)].sum(axis=0))
        if linked.size == 0:
            return False
        return structural_rank(sparse.csr_matrix(columns[:, linked])) == linked.size

    return [player for player in range(model.num_players) if is_pinned(player)]


def _equality_pattern(problem: Problem) -> sparse.csr_array:
    """Which variables each equality of one scenario depends on."""
    model = problem.model

    def equalities(z: Array, theta: PyTree) -> Array:
        # The model's functions are the costs, the shared inequalities, and then the equalities.
        values = model.call(model.num_players + 1, model.decisions.unflatten(z), theta)
        return flatten(values, z.dtype)

    z = jax.ShapeDtypeStruct((problem.num_variables,), problem.dtype)
    theta = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), problem.data)
    with package_settings():
        return jacobian_pattern(equalities, z, theta, indexed=True)
