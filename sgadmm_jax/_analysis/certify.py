"""`certify`: from a sampler to an equilibrium with a rigorous bound on its risk.

The *risk* of a decision is the probability that a new scenario violates its constraints. The
scenario approach bounds that before any scenario is drawn, from the number of variables alone. So
this module asks `guarantees.scenarios_needed` how many scenarios to draw, and solves that game.

The bound holds only if the costs do not depend on the scenarios of the constraints. So two samples
are drawn, and `split` writes the game that reads both.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._model.aggregative import AggregativeGame
from .._model.arguments import Arguments, check_arguments
from .._model.game import Game
from .._model.scalars import SIZE_LIMIT, probability, whole_number
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._reformulate.aggregative_problem import AggregativeProblem
from .._runtime.compile import cached_jit
from .._runtime.scalars import Flag
from .._runtime.summary import Summary
from .._solve.solution import Solution
from .._solve.solve import solve
from ..guarantees import scenarios_needed
from .discard import Discarded, solve_and_discard
from .sampling import (
    Sampler,
    check_drawn_count,
    check_sampler,
    check_sampler_size,
    read_scenarios,
    split_key,
)
from .scope import require_one_stage_and_mean_costs
from .split import split_aggregative_game

_ASSUMPTIONS = (
    "The sampler draws independent scenarios from the true distribution.",
    "In every scenario the inequalities are convex in x, and the equalities affine.",
    "Every sampled game has one equilibrium, as it does if it is feasible and strongly monotone.",
    "The key was not picked for its outcome.",
)


@dataclasses.dataclass(frozen=True, repr=False)
class Certificate:
    """With confidence `1 - beta`, a new scenario violates x with probability at most `epsilon`.

    Attributes:
        epsilon: The bound on the probability of a violation.
        beta: The chance of drawing a sample for which that bound is wrong.
        scenarios: How many scenarios were drawn for the constraints. The costs had as many others.
        variables: The number of variables that the bound counts.
        discarded: How many of the scenarios were given up, and are violated by x.
        assumptions: What the bound assumes, and `certify` has not checked.
    """

    epsilon: float
    beta: float
    scenarios: int
    variables: int
    discarded: int
    assumptions: tuple[str, ...] = _ASSUMPTIONS

    def __repr__(self) -> str:
        dropped = f", {self.discarded} discarded and violated" if self.discarded else ""
        lines = [
            f"Certificate: with confidence 1 - {self.beta:g}, a new scenario violates the "
            f"constraints with probability at most {self.epsilon:g}.",
            f"  Basis: {self.variables} variables, {self.scenarios} scenarios for the "
            f"constraints{dropped}, and as many others for the costs.",
            "  Assumed:",
        ]
        return "\n".join(lines + [f"  - {assumption}" for assumption in self.assumptions])


class Certified(Summary):
    """The result of `certify`, whose `solution` and `certificate` are properties.

    Attributes:
        scenarios: The sample that the constraints used.
        valid: Whether there is a certificate. Unlike `certificate`, it works inside `jit`.
    """

    scenarios: PyTree
    valid: Bool[Array, ""]
    _outcome: Discarded  # The solution, and whether enough scenarios could be discarded.
    _certificate: Certificate = eqx.field(static=True)  # It holds only if `valid`.

    @property
    def solution(self) -> Solution:
        """The equilibrium of the sampled game."""
        return self._outcome.solution

    @property
    def certificate(self) -> Certificate | None:
        """The guarantee, or `None` if the solve failed or a checked assumption does not hold.

        Printing the result says which. Not for use inside `jit`.
        """
        return self._certificate if self.valid else None

    def _representative_leaf(self) -> Array:
        return self.valid

    def _lines(self) -> list[str]:
        verdict = repr(self._certificate)
        if not self._outcome.valid:
            verdict = f"No certificate. {self._outcome._why_invalid()}"
        elif not self.valid:
            verdict = (
                "No certificate. The bound does not cover player_constraints that involve rivals."
            )
        return [verdict, repr(self.solution)]


def certify(
    game: Game | AggregativeGame,
    sampler: Sampler,
    x0: PyTree,
    *,
    key: PRNGKeyArray,
    epsilon: float,
    beta: float,
    discard: int = 0,
    **options: Any,
) -> Certified:
    """Find an equilibrium that a new scenario violates with probability at most `epsilon`.

    It chooses the number of scenarios S, draws them, and solves the game. For n variables and k
    discarded scenarios, S is the least number for which

        C(k + n - 1, k)  sum over i = 0..k+n-1 of  C(S, i) epsilon^i (1 - epsilon)^(S - i) <= beta,

    where C is the binomial coefficient. For an `AggregativeGame`, n is the size of the members'
    total, so S does not grow with their number. The costs and the constraints get separate samples
    of S scenarios, which the bound needs.

    The bound assumes convex constraints and a unique equilibrium. `diagnose` tests for them.

    Args:
        game: A game of one stage, without `risk`.
        sampler: `sampler(key, count)` returns that many independent scenarios.
        x0: The start, as for `solve`.
        key: A JAX PRNG key.
        epsilon: The probability of a violation to stay within.
        beta: The chance that the certificate is wrong.
        discard: How many scenarios to give up for a lower cost. S grows to make up for them. It
            must be zero for an `AggregativeGame`.
        options: Keywords for `solve`.

    Returns:
        The `solution` and its `certificate`. The certificate is `None` if the solve failed, if a
        discarded scenario is not violated, or if a player's own constraint involves a rival.
    """
    require_one_stage_and_mean_costs(game, "certify")
    epsilon = probability(epsilon, "epsilon")
    beta = probability(beta, "beta")
    discard = whole_number(discard, "discard", least=0)
    check_sampler(sampler)
    cost_key, constraint_key = split_key(key, 2)
    request = _Request(
        sampler=sampler,
        x0=x0,
        cost_key=cost_key,
        constraint_key=constraint_key,
        epsilon=epsilon,
        beta=beta,
        discard=discard,
        options=options,
    )
    if isinstance(game, AggregativeGame):
        return _certify_aggregative_game(game, request)
    return _certify_game(game, request)


class _Request(NamedTuple):
    """The checked arguments of `certify`, with its key split into one for each sample."""

    sampler: Sampler
    x0: PyTree
    cost_key: PRNGKeyArray
    constraint_key: PRNGKeyArray
    epsilon: float
    beta: float
    discard: int
    options: dict[str, Any]

    def certificate_for(self, variables: int) -> Certificate:
        """The certificate to aim for, with the number of scenarios that so many variables need."""
        count = scenarios_needed(
            variables=variables, epsilon=self.epsilon, beta=self.beta, discarded=self.discard
        )
        return Certificate(
            epsilon=self.epsilon,
            beta=self.beta,
            scenarios=count,
            variables=variables,
            discarded=self.discard,
        )

    def check_size(self, draw: Callable[[int], PyTree], count: int) -> None:
        """Refuse to call `draw(count)` if the sample would exceed the options' `size_limit`."""
        limit = whole_number(self.options.get("size_limit", SIZE_LIMIT), "size_limit")
        check_sampler_size(draw, count, limit=limit, remedy="Allow a larger epsilon")


def _certify_game(game: Game, request: _Request) -> Certified:
    """`certify` for a `Game`, whose bound counts the variables of all players."""
    num_variables = len(check_arguments(game, None, request.x0).lower)
    certificate = request.certificate_for(num_variables)

    def draw(key: PRNGKeyArray, count: int) -> Arguments:
        sample = request.sampler(key, count)
        return check_arguments(game, sample, request.x0, scenarios_name="sampler(...)")

    request.check_size(lambda count: draw(request.cost_key, count).scenarios, certificate.scenarios)
    for_costs = draw(request.cost_key, certificate.scenarios)
    for_constraints = draw(request.constraint_key, certificate.scenarios)
    check_drawn_count(for_costs.scenarios, certificate.scenarios)

    outcome = solve_and_discard(
        game,
        for_costs=for_costs.scenarios,
        for_constraints=for_constraints.scenarios,
        x0=for_constraints.x,
        count=request.discard,
        options=request.options,
    )
    is_valid = outcome.valid
    if any(private is not None for private in game.player_constraints):
        problem, x = prepare(game, for_constraints.scenarios, outcome.solution.x)
        is_valid &= ~_has_constraint_on_rivals(problem, x)
    return Certified(
        scenarios=jax.tree.map(jnp.asarray, for_constraints.scenarios),
        valid=is_valid,
        _outcome=outcome,
        _certificate=certificate,
    )


def _certify_aggregative_game(game: AggregativeGame, request: _Request) -> Certified:
    """`certify` for an `AggregativeGame`, whose bound counts only the d entries of the total.

    The shared constraints act on the total alone, so their multiplier term is a vector of d
    entries. By Caratheodory's theorem, some d of the constraints give that same vector. So at most
    d scenarios decide the equilibrium, however many members there are.
    """
    if request.discard:
        raise ValueError(f"discard: expected 0 for an AggregativeGame, got {request.discard}")
    total_size = AggregativeProblem.of(game, None, request.x0, None).decision_size
    certificate = request.certificate_for(total_size)

    def draw(key: PRNGKeyArray, count: int) -> PyTree:
        return read_scenarios(game, request.sampler(key, count), request.x0, None, "sampler(...)")

    request.check_size(lambda count: draw(request.cost_key, count), certificate.scenarios)
    for_costs = draw(request.cost_key, certificate.scenarios)
    for_constraints = draw(request.constraint_key, certificate.scenarios)
    check_drawn_count(for_costs, certificate.scenarios)

    solution = solve(
        split_aggregative_game(game), (for_costs, for_constraints), request.x0, **request.options
    )
    none_discarded = jnp.zeros(certificate.scenarios, bool)
    outcome = Discarded(
        solution=solution, discarded=none_discarded, valid=solution.success, _count=0
    )
    return Certified(
        scenarios=jax.tree.map(jnp.asarray, for_constraints),
        valid=solution.success,
        _outcome=outcome,
        _certificate=certificate,
    )


@cached_jit
def _has_constraint_on_rivals(problem: Problem, x: Float[Array, " n"]) -> Flag:
    """Whether a player constraint has a derivative in a rival's decision, at `x` in any scenario.

    The multiplier Jacobian is the Jacobian without those derivatives, so the two then differ.
    """
    model = problem.model

    def check_chunk(chunk: Scenarios) -> tuple[Flag, None]:
        jacobians = chunk.map(lambda theta: model.constraint_jacobian(x, theta))
        pattern = (jacobians != 0).any(0)
        return (pattern != model.frame.multiplier_jacobian(pattern)).any(), None

    width = problem.num_variables * problem.outputs_per_scenario
    per_chunk, _ = problem.scenarios.sweep(check_chunk, width=width)
    return per_chunk.any()
