"""One scenario of a game, flattened: a vector of decisions and a vector of constraint rows."""

import functools
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._runtime.arrays import pytree, static
from .._runtime.control import cond
from .._tracing.traced import Traced
from .frame import Frame
from .layout import Layout, flatten


class Functions(Protocol):
    """Functions of the decisions and a scenario, which are equal if they compute the same."""

    def call(self, which: int, numbers: Any, *arguments: PyTree) -> PyTree: ...


class Members(NamedTuple):
    """What a game of two stages must know, if its scenarios are the members of a crowd.

    Attributes:
        decision_size: That of one member's decision.
        num_scenarios: How many have their shared constraints dealt out to the members, in turn.
        turn_of_constraint: For each shared constraint in a member's block, which of the member's
            scenarios it belongs to. These rows come first.
    """

    num_members: int
    decision_size: int
    price_taking: bool
    num_scenarios: int
    turn_of_constraint: tuple[int, ...]


class Structure(NamedTuple):
    """All of a game that a compiled program depends on.

    The traced functions are the costs, the shared inequalities, the equalities, and each
    player's own inequalities. Rows are stacked in that order.

    Attributes:
        has_two_stages: Whether each player's decision is a pair, whose second part is its recourse.
        equal: Which rows are equalities, if not just those of the second function.
        members: If there is one, the third player is a member, and the second player's decision is
            the members' mean. The first player's is the price that makes it so.
    """

    functions: Functions
    decisions: Layout
    outputs: Layout
    names: tuple[str, ...]
    has_two_stages: bool
    equal: tuple[bool, ...] | None = None
    members: Members | None = None

    @property
    def is_equality(self) -> np.ndarray:
        return self.outputs.part_of_entry == 1 if self.equal is None else np.array(self.equal, bool)

    @property
    def is_recourse(self) -> np.ndarray:
        """Which variables each scenario has its own of."""
        return (
            self.decisions.in_second if self.has_two_stages else np.zeros(self.decisions.size, bool)
        )


def unlimited_constraint_value(dtype: Any) -> float:
    """A row's value if its limit is infinite. It is finite, to survive a multiplier of zero."""
    return -(float(jnp.finfo(dtype).max) ** 0.4)


def _finite(rows: Array) -> Array:
    return jnp.where(rows == -jnp.inf, unlimited_constraint_value(rows.dtype), rows)


# With it, a Jacobian that is the same in every scenario is seen to be so.
_finite_with_same_slope = jax.custom_jvp(_finite)
_finite_with_same_slope.defjvp(lambda rows, change: (_finite_with_same_slope(*rows), change[0]))


@pytree
class Model:
    """A game's functions on flat vectors, with all their numbers as pytree leaves.

    Attributes:
        shares: A player that faces a multiple of the shared multipliers acts like one with its
            cost divided by that. So its pseudogradient and its own multipliers are divided here.
        risk: For each player `None`, or its tail and weight. Only `lift` acts on them.
    """

    numbers: Any
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    shares: Float[Array, " players"] | None
    risk: tuple[tuple[Array, Array] | None, ...]
    structure: Structure = static()

    @property
    def decisions(self) -> Layout:
        return self.structure.decisions

    @property
    def outputs(self) -> Layout:
        return self.structure.outputs

    @property
    def num_players(self) -> int:
        return len(self.structure.names) // 2 - 1

    @property
    def player_of_variable(self) -> np.ndarray:
        return self.decisions.part_of_entry

    @property
    def owner_of_constraint(self) -> np.ndarray:
        """The player whose multiplier a row has. Negative for shared rows."""
        return self.outputs.part_of_entry - 2

    @property
    def is_equality(self) -> np.ndarray:
        return self.structure.is_equality

    @property
    def _degree(self) -> float:
        if not isinstance(functions := self.structure.functions, Traced):
            return math.inf
        return max(degree for (degree,) in functions.degrees[: self.num_players])

    @property
    def has_linear_costs(self) -> bool:
        """Whether they are known to be."""
        return self._degree <= 1

    @property
    def has_quadratic_costs(self) -> bool:
        """Whether they are known to be, so that the pseudogradient's Jacobian never changes."""
        return self._degree <= 2

    @property
    def is_curved(self) -> np.ndarray:
        """The rows that are not known to be affine."""
        if not isinstance(functions := self.structure.functions, Traced):
            return np.ones(self.outputs.size, bool)
        curved = [degree > 1 for own in functions.degrees[self.num_players :] for degree in own]
        return np.repeat(np.array(curved, bool), list(map(math.prod, self.outputs.shapes)))

    @property
    def has_affine_constraints(self) -> bool:
        return not self.is_curved.any()

    @property
    def frame(self) -> Frame:
        owner = self.owner_of_constraint
        return Frame(
            self.lower,
            self.upper,
            self.player_of_variable,
            self.is_equality,
            owner if (owner >= 0).any() else None,
        )

    def flatten(self, x: tuple[PyTree, ...]) -> Float[Array, " n"]:
        return flatten(x, self.lower.dtype)

    def call(self, which: int, decisions: PyTree, theta: PyTree) -> PyTree:
        """One of the traced functions, as the user wrote it."""
        try:
            return self.structure.functions.call(which, self.numbers, decisions, theta)
        except Exception as error:
            error.add_note(
                f"Raised while differentiating {self.structure.names[which]}. If JAX has no "
                "derivative for a step of it, give that step one with jax.custom_jvp."
            )
            raise

    def costs(self, x: Float[Array, " n"], theta: PyTree) -> Float[Array, " players"]:
        decisions = self.decisions.unflatten(x)
        return jnp.stack([self.call(i, decisions, theta) for i in range(self.num_players)])

    def costs_and_gradient(
        self, x: Float[Array, " n"], theta: PyTree
    ) -> tuple[Float[Array, " players"], Float[Array, " n"]]:
        """The costs and the pseudogradient (F): each cost's gradient in its player's decision."""
        costs, gradients = self.costs_and_gradients(x, theta)
        return costs, self.flatten(gradients)

    @jax.jit
    def costs_and_gradients(self, x: Float[Array, " n"], theta: PyTree) -> tuple[Array, Any]:
        """The same, with the pseudogradient shaped like the decisions."""
        return self.costs_and_gradients_at(self.decisions.unflatten(x), theta)

    @jax.jit
    def costs_and_gradients_at(self, decisions: PyTree, theta: PyTree) -> tuple[Array, Any]:
        def own_cost(own: PyTree, i: int) -> Array:
            return self.call(i, (*decisions[:i], own, *decisions[i + 1 :]), theta)

        results = [jax.value_and_grad(own_cost)(own, i) for i, own in enumerate(decisions)]
        if (crowd := self.structure.members) and not crowd.price_taking:
            own = self._with_own_effect(results[2][1], crowd.num_members, decisions, theta)
            results[2] = (results[2][0], own)
        gradients = [self.per_share(i, gradient) for i, (_, gradient) in enumerate(results)]
        return jnp.stack([cost for cost, _ in results]), gradients

    def _with_own_effect(
        self, gradient: PyTree, number: int, decisions: PyTree, theta: PyTree
    ) -> PyTree:
        def cost(mean: PyTree) -> Array:
            return self.call(2, (decisions[0], mean, *decisions[2:]), theta)

        effects = jax.tree.leaves(jax.grad(cost)(decisions[1]))
        effects = jax.tree.unflatten(jax.tree.structure(gradient), effects)
        return jax.tree.map(lambda a, b: a + b / number, gradient, effects)

    def per_share(self, player: int, values: PyTree) -> PyTree:
        """The values over the player's share."""
        shares = self.shares
        return values if shares is None else jax.tree.map(lambda a: a / shares[player], values)

    def gradient(self, x: Float[Array, " n"], theta: PyTree) -> Float[Array, " n"]:
        """The pseudogradient, and NaN wherever a cost is not finite.

        The derivative of a logarithm is finite below zero, so it cannot mark the domain alone.
        """
        costs, gradient = self.costs_and_gradient(x, theta)
        return gradient + jax.lax.stop_gradient(jnp.where(jnp.isfinite(costs.sum()), 0, jnp.nan))

    def _rows_of(self, part: int, decisions: PyTree, theta: PyTree) -> PyTree:
        return self._limited(part, self.call(self.num_players + part, decisions, theta))

    def _limited(self, part: int, rows: PyTree) -> PyTree:
        """With finite values for the inequalities whose limits are infinite."""
        if part == 1:
            return rows
        lifted = not isinstance(self.structure.functions, Traced)
        return jax.tree.map(_finite_with_same_slope if lifted else _finite, rows)

    @jax.jit
    def constraints(self, x: Float[Array, " n"], theta: PyTree) -> Float[Array, " m"]:
        return self.constraints_at(self.decisions.unflatten(x), theta)

    def violations(self, x: Float[Array, " n"], theta: PyTree) -> Float[Array, " m"]:
        """The rows, with the equalities' absolute values."""
        shared, equalities, *own = self._parts(self.decisions.unflatten(x), theta)
        return flatten([shared, jax.tree.map(jnp.abs, equalities), *own], x.dtype)

    def constraints_at(self, decisions: PyTree, theta: PyTree) -> Float[Array, " m"]:
        return flatten(self._parts(decisions, theta), self.lower.dtype)

    def _parts(self, decisions: PyTree, theta: PyTree) -> list[PyTree]:
        return [self._rows_of(part, decisions, theta) for part in range(self.num_players + 2)]

    @jax.jit
    def constraints_and_multiplier_term(
        self,
        x: Float[Array, " n"],
        theta: PyTree,
        multipliers: Float[Array, "*k m"],
        joint: Bool[Array, ""] | bool = False,
        needed: Bool[Array, ""] | None = None,
    ) -> tuple[Float[Array, "*k m"], Float[Array, " n"]]:
        """The rows, and what they add to stationarity. `joint` shares every multiplier.

        Given k scenarios, it returns their total force. What depends on `x` alone is then
        differentiated only once. A force that is not `needed` may be zero.
        """
        decisions, leading = self.decisions.unflatten(x), multipliers.shape[:-1]

        def evaluate(part: int, decisions: PyTree) -> PyTree:
            rows = functools.partial(self._rows_of, part, decisions)
            return jax.vmap(rows, axis_size=leading[0])(theta) if leading else rows(theta)

        given = self.outputs.unflatten(multipliers)
        parts = [part for part, own in enumerate(given) if jax.tree.leaves(own)]
        found = [jax.vjp(functools.partial(evaluate, part), decisions) for part in parts]

        def push(part: int, pull: Any) -> Array:
            whole = flatten(pull(given[part]), x.dtype)
            if part < 2:
                return whole
            return jnp.where((self.player_of_variable == part - 2) | joint, whole, 0)

        def force() -> Array:
            pushes = [push(part, pull) for part, (_, pull) in zip(parts, found, strict=True)]
            return functools.reduce(jnp.add, pushes or [0 * x])

        rows = flatten([value for value, _ in found], x.dtype, leading)
        return rows, force() if needed is None else cond(needed, force, lambda: 0 * x)

    def constraints_and_pullback(self, x: Float[Array, " n"], theta: PyTree) -> tuple[Array, Any]:
        """The rows, and what `constraint_gradient` needs. That is a pytree of arrays."""

        def rows(x: Array) -> tuple[list[Array], PyTree]:
            decisions = self.decisions.unflatten(x)
            parts = [
                self.call(self.num_players + k, decisions, theta)
                for k in range(self.num_players + 2)
            ]
            return jax.tree.leaves(parts), parts

        _, pull, parts = jax.vjp(rows, x, has_aux=True)
        return flatten([self._limited(k, own) for k, own in enumerate(parts)], x.dtype), pull

    def constraint_gradient(self, pull: Any, row: Array) -> Float[Array, " n"]:
        """Of one row, in reverse mode. Another row that has no derivative can make it NaN."""
        places = zip(self.outputs.leaf_indices, self.outputs.shapes, strict=True)
        seeds = [at.astype(np.int32).reshape(shape) == row for at, shape in places]
        return pull([seed.astype(self.lower.dtype) for seed in seeds])[0]

    @jax.jit
    def constraint_jacobian(self, x: Float[Array, " n"], theta: PyTree) -> Float[Array, "m n"]:
        if not self.outputs.size:
            return jnp.zeros((0, x.size), x.dtype)
        differentiate = jax.jacrev if self.outputs.size < x.size // 2 else jax.jacfwd
        return differentiate(self.constraints)(x, theta)
