"""The lifted game as a problem for the solver: a smooth game of two stages.

To *lift* a game is to make variables of the subgradients at its kinks and of the thresholds of its
CVaRs. One more player chooses the subgradients. `lifted_functions` states that game's mathematics
and builds its functions. This module adds the bounds, the numbers and the scenarios.

`_solve.dispatch` calls `lift` for every game that needs a block for each scenario. That includes a
smooth game of two stages, to which lifting adds nothing.

In shapes, S counts the scenarios, each of which has k variables and m constraints. n counts the
first stage's variables, or in a vector `z` those of both stages.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._kkt.links import Links
from .._kkt.pattern import Pattern
from .._problem.model import Model
from .._problem.problem import Problem
from .._runtime.arrays import pytree, static
from .._runtime.scalars import Scalar
from .lifted_functions import LiftedFunctions, Roles

# The lifted functions of so many structures are kept. Compiled programs know them by their
# identity, so a game whose functions have left the cache is compiled again.
MOST_CACHED_STRUCTURES = 64
_cached_functions: Callable[..., LiftedFunctions] = functools.lru_cache(MOST_CACHED_STRUCTURES)(
    LiftedFunctions
)


@pytree
class TwoStageProblem(Problem):
    """A sampled game whose model is the lifted game of one scenario, with both stages' variables.

    The model's `numbers` are a pair: those of the user's functions, and the players' risks.

    Attributes:
        y_has_upper_bounds: Whether any variable of the second stage may have an upper bound.
        links: On a tree, how the scenarios hang together. Each is a node, which has its parent's y
            for its x. Otherwise it is `None`, and all scenarios have the same x.
        pattern: Where a scenario's matrices may be nonzero, if they are to be stored as sparse.
    """

    y_has_upper_bounds: bool = static(default=True)
    links: Links | None = None
    pattern: Pattern | None = static(default=None)

    @property
    def lifted(self) -> LiftedFunctions:
        """The model's functions, which also know the role of each variable."""
        functions = self.model.structure.functions
        assert isinstance(functions, LiftedFunctions)
        return functions

    def parent_decisions(
        self, x: Float[Array, " n"], y: Float[Array, "S k"]
    ) -> Float[Array, "S n"] | None:
        """On a tree, the first stage that each node sees. Otherwise `None`, since all see x."""
        return None if self.links is None else self.links.parent_decisions(x, y)

    def range_checks(self) -> list[Bool[Array, "..."]]:
        """The checks of any problem, and that each CVaR's tail and weight are in range."""
        checks = super().range_checks()
        _, risks = self.model.numbers
        for risk in risks:
            if risk is not None:
                tail, weight = risk
                checks.append((tail > 0) & (tail <= 1) & (weight >= 0) & (weight <= 1))
        return checks

    def with_part_of_risk(self, part: Scalar) -> "TwoStageProblem":
        """The same game with the weight of each CVaR multiplied by `part`, from zero to one.

        At zero the players are neutral to risk. The second-stage variables that only serve a CVaR
        are then fixed at their start. These are the tail weights, or on a tree the thresholds and
        the weights of the nodes.
        """
        model, roles = self.model, self.lifted.roles
        user_numbers, risks = model.numbers
        reduced_risks = tuple(None if risk is None else (risk[0], part * risk[1]) for risk in risks)

        is_of_kink = roles.is_subgradient & ~roles.is_tail_weight
        serves_cvar = ~roles.is_original & ~is_of_kink
        is_fixed = (part == 0) & (roles.is_recourse & serves_cvar)
        start = self.lifted.added_defaults().start.astype(self.dtype)
        model = dataclasses.replace(
            model,
            numbers=(user_numbers, reduced_risks),
            lower=jnp.where(is_fixed, start, model.lower),
            upper=jnp.where(is_fixed, start, model.upper),
        )
        return dataclasses.replace(self, model=model)

    def relaxed_constraints(self, decisions: PyTree, theta: PyTree) -> Float[Array, " m"]:
        """The constraints with each kink's value taken from its subgradient g.

        For example, max(a, b) becomes g a + (1 - g) b, which is the true value only for the best g.
        Newton's method needs values that fit their derivatives, whatever the subgradients are.
        """
        functions = copy.copy(self.lifted)
        functions.is_relaxed = True
        structure = self.model.structure._replace(functions=functions)
        return dataclasses.replace(self.model, structure=structure).constraints_from_pytrees(
            decisions, theta
        )

    def original_costs(self, z: Float[Array, " n"], theta: PyTree) -> Float[Array, " players"]:
        """The costs that the user wrote, with no risk measure, at the lifted game's variables.

        At a kink, their derivatives follow the subgradients in `z`.
        """
        is_risk_averse = self.lifted.is_risk_averse
        user_numbers, _ = self.model.numbers
        # A CVaR with the tail one and the weight zero is the mean. On a tree, `is_risk_averse` is
        # all false, and a risk of `None` gives a node's plain cost.
        plain_mean = (1, 0)
        neutral_risks = tuple(plain_mean if is_averse else None for is_averse in is_risk_averse)
        neutral_model = dataclasses.replace(self.model, numbers=(user_numbers, neutral_risks))
        return neutral_model.costs(z, theta)[: len(is_risk_averse)]


def lifted_of(model: Model) -> LiftedFunctions:
    """The lifted functions of a user's game. Its graphs are searched for kinks only once."""
    return _cached_functions(model.structure, tuple(risk is not None for risk in model.risk))


def lift(problem: Problem, lifted: LiftedFunctions | None = None) -> TwoStageProblem:
    """The lifted game of a user's problem. A tree passes the `lifted` functions of a node."""
    model, dtype = problem.model, problem.dtype
    if lifted is None:
        lifted = lifted_of(model)
    roles, defaults = lifted.roles, lifted.added_defaults()
    lower = with_added_variables(model.lower, roles, defaults.lower.astype(dtype))
    upper = with_added_variables(model.upper, roles, defaults.upper.astype(dtype))
    y_has_upper_bounds = True  # Bounds in a JAX array may be traced, so they are not looked at.
    if isinstance(upper, np.ndarray):
        y_has_upper_bounds = bool(np.isfinite(upper[roles.is_recourse]).any())

    shares: PyTree = model.shares
    has_added_player = len(lifted.structure.names) > len(lifted.base.names)
    if shares is not None and has_added_player:
        xp = np if isinstance(shares, np.ndarray) else jnp
        shares = xp.append(shares, dtype.type(1))

    lifted_model = Model(
        numbers=(model.numbers, model.risk),
        lower=lower,
        upper=upper,
        shares=shares,
        risk=(),  # The risk is now in the costs.
        structure=lifted.structure,
    )
    return TwoStageProblem(
        model=lifted_model,
        per_scenario=problem.per_scenario,
        num_scenarios=problem.num_scenarios,
        axes=problem.axes,
        y_has_upper_bounds=y_has_upper_bounds,
    )


def with_added_variables(original: PyTree, roles: Roles, added: np.ndarray) -> PyTree:
    """Extend an array over the user's variables to one over all variables of the lifted game.

    The variables lie along the last axis. `added` has an entry for every lifted variable, of which
    those that the user did not write are taken. A NumPy array stays one, so no program has to run.
    """
    if roles.is_original.all():
        return original
    xp = np if isinstance(original, np.ndarray) else jnp
    # At an added variable any valid index will do, since `where` then discards the value.
    index_in_original = np.maximum(np.cumsum(roles.is_original) - 1, 0)
    extended = original[..., index_in_original]
    is_original = xp.broadcast_to(roles.is_original, extended.shape)
    return xp.where(is_original, extended, xp.broadcast_to(added, extended.shape))
