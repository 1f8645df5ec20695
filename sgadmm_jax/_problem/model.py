"""A game in one scenario, as functions of one flat vector.

The user's costs and constraints take and return pytrees. The solvers want vectors, so a `Model`
joins all players' decisions into a vector x of n variables, and all constraints into a vector
h(x, theta) of m entries. `theta` is the data of one scenario. The model also takes the derivatives
that the KKT conditions need:

- the *pseudogradient*, which stacks each player's cost differentiated in that player's variables;
- the *multiplier term*, which is the sum of the constraints' gradients times their multipliers.

The constraints come from several functions, whose results are called *parts*: the shared
inequalities, the equalities, and then each player's own inequalities. `problem.Problem` adds the
scenarios. Some methods are jitted, so that JAX can reuse their traces.

The functions are either the user's own, which are `Traced`, or a *reformulation* that wraps those.
One such is the *lifted* game, which has variables for its kinks and its CVaRs.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PyTree

from .._runtime.arrays import pytree, static
from .._runtime.control import cond
from .._runtime.scalars import AnyFlag, Flag
from .._tracing.traced import Traced
from .frame import Frame
from .layout import Layout, flatten
from .structure import EQUALITY_PART, FIRST_PLAYER_PART, Members, Structure

# An aggregative game has many similar *members*, and is solved as a game of three players. The
# first picks a price. These two pick the members' mean, and one member's decision.
_MEAN_PLAYER = 1
_MEMBER_PLAYER = 2

# What `jax.vjp` returns: it maps weights for a function's results to their weighted gradient.
Pullback = Callable[[PyTree], tuple[PyTree, ...]]


def unlimited_constraint_value(dtype: DTypeLike) -> float:
    """What stands in for -inf as the value of an inequality whose limit is infinite.

    The constraint `x - inf <= 0` has the multiplier zero, and zero times -inf would be NaN. This
    value is vastly negative, but both it and its square are finite.
    """
    return -(float(jnp.finfo(dtype).max) ** 0.4)


def _replace_minus_infinity(constraints: Array) -> Array:
    """The constraints with a finite value for each -inf. The derivative of those is zero."""
    stand_in = unlimited_constraint_value(constraints.dtype)
    return jnp.where(constraints == -jnp.inf, stand_in, constraints)


@jax.custom_jvp
def _replace_minus_infinity_keeping_derivative(constraints: Array) -> Array:
    """The constraints with a finite value for each -inf, and with their derivatives unchanged.

    The derivative of a `where` depends on its condition, and so on the scenario. Without that, a
    Jacobian that is the same in every scenario is seen to be so under `vmap`.
    """
    return _replace_minus_infinity(constraints)


@_replace_minus_infinity_keeping_derivative.defjvp
def _pass_tangent_through(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _replace_minus_infinity_keeping_derivative(*primals), tangents[0]


@pytree
class Model:
    """A game's functions on flat vectors. All their numbers are leaves of this pytree.

    Attributes:
        numbers: The constants that were taken out of the functions when they were traced.
        lower: The lower bound of each variable.
        upper: The upper bound of each variable.
        shares: The multiple of the shared multipliers that each player faces, or `None` if it is
            one for all. Such a player acts like one whose cost is divided by its share. So here its
            part of the pseudogradient is divided by its share, and so are the multipliers of its
            own constraints.
        risk: For each player `None`, or the tail and the weight of its CVaR. The methods here
            ignore them. They take effect when the game is lifted.
        structure: The functions without their numbers, and the layouts of their inputs and results.
    """

    numbers: PyTree
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    shares: Float[Array, " players"] | None
    risk: tuple[tuple[Array, Array] | None, ...]
    structure: Structure = static()

    # What is known of the game without evaluating it.

    @property
    def decisions(self) -> Layout:
        """Where each player's decision lies in x."""
        return self.structure.decisions

    @property
    def constraint_layout(self) -> Layout:
        """Where each constraint function's result lies in the vector of constraints."""
        return self.structure.constraint_layout

    @property
    def num_players(self) -> int:
        # Each player has a cost and a constraint function, and two more functions are shared.
        return (len(self.structure.names) - FIRST_PLAYER_PART) // 2

    @property
    def player_of_variable(self) -> np.ndarray:
        return self.decisions.part_of_entry

    @property
    def owner_of_constraint(self) -> np.ndarray:
        """For each constraint, the player on whom its multiplier acts. It is negative if on all."""
        return self.constraint_layout.part_of_entry - FIRST_PLAYER_PART

    @property
    def is_equality(self) -> np.ndarray:
        """For each constraint, whether it is an equality."""
        return self.structure.is_equality

    @property
    def has_linear_costs(self) -> bool:
        """Whether all costs are known to be linear in x, so that the pseudogradient is constant."""
        return self._cost_degree <= 1

    @property
    def has_quadratic_costs(self) -> bool:
        """Whether all costs are known to be at most quadratic, so that the Hessian is constant."""
        return self._cost_degree <= 2

    @property
    def has_same_cost_curvature(self) -> bool:
        """Whether the pseudogradient's Jacobian is known to be the same in every scenario."""
        functions = self.structure.functions
        return isinstance(functions, Traced) and all(
            functions.has_same_curvature[: self.num_players]
        )

    @property
    def _cost_degree(self) -> float:
        """The highest degree of a cost in x. It is infinite, for unknown, in a reformulation."""
        functions = self.structure.functions
        if not isinstance(functions, Traced):
            return math.inf
        return max(degree for (degree,) in functions.degrees[: self.num_players])

    @property
    def is_curved(self) -> np.ndarray:
        """For each constraint, whether it may be other than affine in x."""
        functions = self.structure.functions
        if not isinstance(functions, Traced):
            return np.ones(self.constraint_layout.size, bool)
        degrees_by_part = functions.degrees[self.num_players :]
        is_leaf_curved = [degree > 1 for degrees in degrees_by_part for degree in degrees]
        return np.repeat(np.array(is_leaf_curved, bool), self.constraint_layout.leaf_sizes)

    @property
    def has_affine_constraints(self) -> bool:
        """Whether all constraints are known to be affine in x."""
        return not self.is_curved.any()

    @property
    def frame(self) -> Frame:
        """The bounds, and to whom each variable and each constraint belongs."""
        owner = self.owner_of_constraint
        return Frame(
            lower=self.lower,
            upper=self.upper,
            player=self.player_of_variable,
            is_equality=self.is_equality,
            owner=owner if (owner >= 0).any() else None,
        )

    # The functions as the user wrote them.

    def flatten(self, decisions: tuple[PyTree, ...]) -> Float[Array, " n"]:
        """Decisions as one flat vector, in the model's precision."""
        return flatten(decisions, self.lower.dtype)

    def call(self, which: int, decisions: PyTree, theta: PyTree) -> PyTree:
        """Evaluate the function at position `which`, on decisions that are not flattened."""
        try:
            return self.structure.functions.call(which, self.numbers, decisions, theta)
        except Exception as error:
            # The function has been traced without an error, so it is a derivative that has failed.
            error.add_note(
                f"Raised while differentiating {self.structure.names[which]}. If JAX has no "
                "derivative for a step of it, give that step one with jax.custom_jvp."
            )
            raise

    # The costs and the pseudogradient.

    def costs(self, x: Float[Array, " n"], theta: PyTree) -> Float[Array, " players"]:
        decisions = self.decisions.unflatten(x)
        return jnp.stack([self.call(i, decisions, theta) for i in range(self.num_players)])

    def gradient(self, x: Float[Array, " n"], theta: PyTree) -> Float[Array, " n"]:
        """The pseudogradient, which is all NaN if any cost is not finite.

        The derivative of a logarithm is finite below zero. So the pseudogradient by itself would
        not show that x has left a cost's domain.
        """
        costs, gradient = self.costs_and_pseudogradient(x, theta)
        return gradient + jax.lax.stop_gradient(jnp.where(jnp.isfinite(costs.sum()), 0, jnp.nan))

    def costs_and_pseudogradient(
        self, x: Float[Array, " n"], theta: PyTree
    ) -> tuple[Float[Array, " players"], Float[Array, " n"]]:
        """The costs, and the pseudogradient as a flat vector."""
        costs, gradients = self.costs_and_gradients(x, theta)
        return costs, self.flatten(gradients)

    @jax.jit
    def costs_and_gradients(
        self, x: Float[Array, " n"], theta: PyTree
    ) -> tuple[Float[Array, " players"], list[PyTree]]:
        """The costs, and each player's part of the pseudogradient, shaped like its decision."""
        return self.costs_and_gradients_from_pytrees(self.decisions.unflatten(x), theta)

    @jax.jit
    def costs_and_gradients_from_pytrees(
        self, decisions: PyTree, theta: PyTree
    ) -> tuple[Float[Array, " players"], list[PyTree]]:
        """The costs and each player's part of the pseudogradient, for decisions that are pytrees.

        A player's part is the gradient of its cost in its own decision, divided by its share.
        """
        costs = []
        gradients = []
        for player, decision in enumerate(decisions):
            cost_of = self._cost_as_function_of(player, decisions, theta, chooser=player)
            cost, gradient = jax.value_and_grad(cost_of)(decision)
            costs.append(cost)
            gradients.append(gradient)
        members = self.structure.members
        if members is not None and not members.price_taking:
            gradients[_MEMBER_PLAYER] = self._add_effect_on_mean(
                gradients[_MEMBER_PLAYER], members, decisions, theta
            )
        gradients = [self.divide_by_share(i, gradient) for i, gradient in enumerate(gradients)]
        return jnp.stack(costs), gradients

    def divide_by_share(self, player: int, values: PyTree) -> PyTree:
        """Divide each array by the player's share, if the game has shares."""
        shares = self.shares
        return values if shares is None else jax.tree.map(lambda a: a / shares[player], values)

    def _cost_as_function_of(
        self, player: int, decisions: PyTree, theta: PyTree, *, chooser: int
    ) -> Callable[[PyTree], Array]:
        """A player's cost as a function of the `chooser`'s decision. The other decisions stay."""

        def cost(decision: PyTree) -> Array:
            changed = (*decisions[:chooser], decision, *decisions[chooser + 1 :])
            return self.call(player, changed, theta)

        return cost

    def _add_effect_on_mean(
        self, gradient: PyTree, members: Members, decisions: PyTree, theta: PyTree
    ) -> PyTree:
        """The gradient of a member who knows that it moves the mean, by 1/N of its own change.

        N is the number of members. By the chain rule, the result is the given gradient plus 1/N of
        the cost's gradient in the mean.
        """
        cost_of = self._cost_as_function_of(_MEMBER_PLAYER, decisions, theta, chooser=_MEAN_PLAYER)
        in_mean = jax.grad(cost_of)(decisions[_MEAN_PLAYER])
        # The mean is a first stage and the member's decision a second, so only their leaves match.
        in_mean = jax.tree.unflatten(jax.tree.structure(gradient), jax.tree.leaves(in_mean))
        return jax.tree.map(lambda a, b: a + b / members.num_members, gradient, in_mean)

    # The constraints and their derivatives.

    @jax.jit
    def constraints(self, x: Float[Array, " n"], theta: PyTree) -> Float[Array, " m"]:
        """h(x, theta). It is feasible if each inequality is at most zero and each equality zero."""
        return self.constraints_from_pytrees(self.decisions.unflatten(x), theta)

    def constraints_from_pytrees(self, decisions: PyTree, theta: PyTree) -> Float[Array, " m"]:
        """The vector of constraints, for decisions that are pytrees."""
        return flatten(self._evaluate_parts(decisions, theta), self.lower.dtype)

    def violations(self, x: Float[Array, " n"], theta: PyTree) -> Float[Array, " m"]:
        """The constraints with each equality's absolute value, so that positive means violated."""
        parts = self._evaluate_parts(self.decisions.unflatten(x), theta)
        parts[EQUALITY_PART] = jax.tree.map(jnp.abs, parts[EQUALITY_PART])
        return flatten(parts, x.dtype)

    @jax.jit
    def constraint_jacobian(self, x: Float[Array, " n"], theta: PyTree) -> Float[Array, "m n"]:
        """The constraints' Jacobian. It is taken in reverse mode only if m < n / 2."""
        if not self.constraint_layout.size:
            return jnp.zeros((0, x.size), x.dtype)
        differentiate = jax.jacrev if self.constraint_layout.size < x.size // 2 else jax.jacfwd
        return differentiate(self.constraints)(x, theta)

    @jax.jit
    def constraints_and_multiplier_term(
        self,
        x: Float[Array, " n"],
        theta: PyTree,
        multipliers: Float[Array, "*k m"],
        shares_multipliers: AnyFlag = False,
        is_needed: Flag | None = None,
    ) -> tuple[Float[Array, "*k m"], Float[Array, " n"]]:
        """The constraints, and the sum of their gradients times their multipliers.

        The gradient of a player constraint is kept to its owner's variables.

        Args:
            x: The variables.
            theta: One scenario, or k of them along a first axis. The sum then runs over all k, and
                any work that depends on x alone is differentiated only once.
            multipliers: One for each constraint, in each of those scenarios.
            shares_multipliers: Whether every multiplier acts on all players, whoever owns it.
            is_needed: If this is given and false, the sum may be skipped and returned as zero.
        """
        decisions = self.decisions.unflatten(x)
        scenario_axis = multipliers.shape[:-1]
        multipliers_by_part = self.constraint_layout.unflatten(multipliers)

        def evaluate(part: int, decisions: PyTree) -> PyTree:
            of_scenario = functools.partial(self._evaluate_part, part, decisions)
            if not scenario_axis:
                return of_scenario(theta)
            return jax.vmap(of_scenario, axis_size=scenario_axis[0])(theta)

        values = []
        pullbacks: dict[int, Pullback] = {}
        for part, part_multipliers in enumerate(multipliers_by_part):
            if jax.tree.leaves(part_multipliers):
                value, pullbacks[part] = jax.vjp(functools.partial(evaluate, part), decisions)
                values.append(value)

        def term_of_part(part: int) -> Array:
            term = flatten(pullbacks[part](multipliers_by_part[part]), x.dtype)
            if part < FIRST_PLAYER_PART:
                return term
            is_of_owner = self.player_of_variable == part - FIRST_PLAYER_PART
            return jnp.where(is_of_owner | shares_multipliers, term, 0)

        def multiplier_term() -> Array:
            terms = [term_of_part(part) for part in pullbacks]
            return functools.reduce(jnp.add, terms) if terms else 0 * x

        constraints = flatten(values, x.dtype, scenario_axis)
        if is_needed is None:
            return constraints, multiplier_term()
        return constraints, cond(is_needed, multiplier_term, lambda: 0 * x)

    def constraints_and_pullback(
        self, x: Float[Array, " n"], theta: PyTree
    ) -> tuple[Float[Array, " m"], Pullback]:
        """The constraints, and the pullback from which `constraint_gradient` gets their gradients.

        JAX makes the pullback a pytree of arrays, so it can be returned from a `vmap` and indexed.
        It is that of the user's functions as they are, before any -inf is replaced.
        """

        def evaluate(x: Array) -> tuple[list[Array], list[PyTree]]:
            decisions = self.decisions.unflatten(x)
            parts = [
                self.call(self.num_players + part, decisions, theta)
                for part in range(self._num_parts)
            ]
            return jax.tree.leaves(parts), parts

        _, pullback, parts = jax.vjp(evaluate, x, has_aux=True)
        finite_parts = [self._with_finite_limits(part, values) for part, values in enumerate(parts)]
        return flatten(finite_parts, x.dtype), pullback

    def constraint_gradient(self, pullback: Pullback, index: Int[Array, ""]) -> Float[Array, " n"]:
        """The gradient of one constraint, from a pullback of `constraints_and_pullback`.

        It may be NaN if another constraint has no derivative here, since reverse mode multiplies
        that one's derivative by zero.
        """
        unit_vector = []
        for indices, shape in zip(
            self.constraint_layout.leaf_indices, self.constraint_layout.shapes, strict=True
        ):
            is_chosen: Array = indices.astype(np.int32).reshape(shape) == index
            unit_vector.append(is_chosen.astype(self.lower.dtype))
        (gradient,) = pullback(unit_vector)
        return gradient

    @property
    def _num_parts(self) -> int:
        """The number of constraint functions."""
        return FIRST_PLAYER_PART + self.num_players

    def _evaluate_parts(self, decisions: PyTree, theta: PyTree) -> list[PyTree]:
        return [self._evaluate_part(part, decisions, theta) for part in range(self._num_parts)]

    def _evaluate_part(self, part: int, decisions: PyTree, theta: PyTree) -> PyTree:
        """The result of one constraint function, with finite values for infinite limits."""
        return self._with_finite_limits(part, self.call(self.num_players + part, decisions, theta))

    def _with_finite_limits(self, part: int, values: PyTree) -> PyTree:
        """A constraint function's result, with a finite value for each inequality that is -inf."""
        if part == EQUALITY_PART:
            return values
        is_reformulated = not isinstance(self.structure.functions, Traced)
        if is_reformulated:
            return jax.tree.map(_replace_minus_infinity_keeping_derivative, values)
        return jax.tree.map(_replace_minus_infinity, values)
