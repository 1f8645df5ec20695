"""From a sampler to an equilibrium with a rigorous bound on its risk."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from .._model.aggregative import AggregativeGame
from .._model.arguments import Arguments, check_arguments
from .._model.game import Game
from .._model.scalars import SIZE_LIMIT, probability, whole_number
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._reformulate.aggregative_problem import AggregativeProblem
from .._runtime.compile import compiled
from .._runtime.summary import Summary
from .._solve.solution import Solution
from .._solve.solve import solve
from ..guarantees import scenarios_needed
from .discard import Discarded, discard_split
from .sampling import check_count, check_sampler_size, keys_for
from .scope import require_one_stage_and_mean_costs
from .split import split_crowd

_ASSUMPTIONS = (
    "The sampler draws independent scenarios from the true distribution.",
    "In every scenario the inequalities are convex in x, and the equalities affine.",
    "Every sampled game has one equilibrium, as it does if it is feasible and strongly monotone.",
    "The key was not picked for its outcome.",
)


@dataclasses.dataclass(frozen=True, repr=False)
class Certificate:
    """With confidence `1 - beta`, a new scenario violates x with probability at most `epsilon`."""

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
    """The result of `certify`.

    Attributes:
        scenarios: The sample that the constraints used.
        valid: Whether there is a certificate. Unlike `certificate`, it works inside `jit`.
    """

    scenarios: PyTree
    valid: Bool[Array, ""]
    _outcome: Discarded
    _certificate: Certificate = eqx.field(static=True)

    @property
    def solution(self) -> Solution:
        """The equilibrium of the sampled game."""
        return self._outcome.solution

    @property
    def certificate(self) -> Certificate | None:
        """`None` if the solve failed or a checked assumption does not hold; printing says which."""
        return self._certificate if self.valid else None

    def _key(self) -> Array:
        return self.valid

    def _lines(self) -> list[str]:
        verdict = repr(self._certificate)
        if not self._outcome.valid:
            verdict = f"No certificate. {self._outcome._shortfall()}"
        elif not self.valid:
            verdict = (
                "No certificate. The bound does not cover player_constraints that involve rivals."
            )
        return [verdict, repr(self.solution)]


def certify(
    game: Game | AggregativeGame,
    sampler: Callable[[PRNGKeyArray, int], Any],
    x0: Any,
    *,
    key: PRNGKeyArray,
    epsilon: float,
    beta: float,
    discard: int = 0,
    **options: Any,
) -> Certified:
    """Choose S, draw the scenarios, solve, and certify that the risk is at most `epsilon`.

    Costs and constraints get separate samples, which the bound needs. For an `AggregativeGame`, S
    follows the size of the total, and not the number of members.

    Args:
        game: The game.
        sampler: `sampler(key, count)` returns that many independent scenarios.
        x0: As for `solve`.
        key: A JAX PRNG key.
        epsilon: The probability of violation to stay within.
        beta: The chance that the certificate is wrong.
        discard: Scenarios to give up for a lower cost. S grows to make up for them.
        options: These go to `solve`.
    """
    require_one_stage_and_mean_costs(game, "certify")
    epsilon, beta = probability(epsilon, "epsilon"), probability(beta, "beta")
    discard = whole_number(discard, "discard", least=0)
    keys = keys_for(sampler, key, 2)
    if isinstance(game, AggregativeGame):
        if discard:
            raise ValueError(f"discard: expected 0 for an AggregativeGame, got {discard}")
        return _certify_crowd(game, sampler, x0, keys, epsilon, beta, options)
    variables = len(check_arguments(game, None, x0).lower)
    count = scenarios_needed(variables=variables, epsilon=epsilon, beta=beta, discarded=discard)

    def draw(key: PRNGKeyArray, count: int) -> Arguments:
        return check_arguments(game, sampler(key, count), x0, scenarios_name="sampler(...)")

    _check_size(lambda count: draw(keys[0], count).scenarios, count, options)
    samples = [draw(key, count) for key in keys]
    check_count(samples[0].scenarios, count)
    for_costs, for_constraints = (sample.scenarios for sample in samples)
    outcome = discard_split(game, for_costs, for_constraints, samples[1].x, discard, options)
    valid = outcome.valid
    if any(own is not None for own in game.player_constraints):
        valid &= ~_involves_rivals(*prepare(game, for_constraints, outcome.solution.x))
    certificate = Certificate(epsilon, beta, count, variables, discard)
    return Certified(jax.tree.map(jnp.asarray, for_constraints), valid, outcome, certificate)


def _certify_crowd(
    game: AggregativeGame, sampler: Any, x0: Any, keys: Any, epsilon: float, beta: float,
    options: dict[str, Any],
) -> Certified:  # fmt: skip
    """The shared rows push on the total alone, so by Caratheodory few of them give that push."""
    variables = AggregativeProblem.of(game, None, x0, None).dimension
    count = scenarios_needed(variables=variables, epsilon=epsilon, beta=beta)

    def draw(key: PRNGKeyArray, count: int) -> PyTree:
        return AggregativeProblem.of(game, sampler(key, count), x0, None, "sampler(...)").scenarios

    _check_size(lambda count: draw(keys[0], count), count, options)
    samples = [draw(key, count) for key in keys]
    check_count(samples[0], count)
    solution = solve(split_crowd(game), tuple(samples), x0, **options)
    outcome = Discarded(solution, jnp.zeros(count, bool), solution.success, 0)
    certificate = Certificate(epsilon, beta, count, variables, 0)
    return Certified(jax.tree.map(jnp.asarray, samples[1]), solution.success, outcome, certificate)


def _check_size(draw: Callable[[int], PyTree], count: int, options: dict[str, Any]) -> None:
    """Refuse a guarantee whose sample would pass the `size_limit` among the options."""
    limit = whole_number(options.get("size_limit", SIZE_LIMIT), "size_limit")
    check_sampler_size(draw, count, limit=limit, remedy="Allow a larger epsilon")


@compiled
def _involves_rivals(problem: Problem, x: Array) -> Bool[Array, ""]:
    """Whether a player's own constraint moves with a rival's decision, at `x`."""
    model = problem.model

    def visit(chunk: Scenarios) -> tuple[Array, None]:
        moves = (chunk.map(lambda theta: model.constraint_jacobian(x, theta)) != 0).any(0)
        return (moves != model.frame.multiplier_jacobian(moves)).any(), None

    return problem.scenarios.sweep(
        visit, width=problem.num_variables * problem.outputs_per_scenario
    )[0].any()
