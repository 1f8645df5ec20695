"""From a sampler to an equilibrium with a rigorous bound on its risk."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from .._modelling.arguments import check, count_of
from .._modelling.game import Game
from .._modelling.scalars import probability, whole_number
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._runtime.compile import compiled
from .._runtime.summary import Summary
from .._solve.solution import Solution
from ..guarantees import scenarios_needed
from .discard import Discarded, discard_split
from .scope import require_one_stage_and_mean_costs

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
    game: Game,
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

    Costs and constraints get separate samples, which the bound needs.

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
    if not callable(sampler):
        raise TypeError(
            f"sampler: expected a function of (key, count), got {type(sampler).__name__}"
        )
    try:
        keys = jax.random.split(key)
    except (TypeError, ValueError) as error:
        raise TypeError(f"key: expected one key, such as jax.random.key(0), got {key!r}") from error
    variables = len(check(game, None, x0).lower)
    count = scenarios_needed(variables=variables, epsilon=epsilon, beta=beta, discarded=discard)
    samples = [check(game, sampler(k, count), x0, scenarios_name="sampler(...)") for k in keys]
    if count_of(samples[0].scenarios) != count or samples[0].scenarios is None:
        raise ValueError(
            f"sampler: expected {count} scenarios, got {count_of(samples[0].scenarios)}"
        )
    for_costs, for_constraints = (sample.scenarios for sample in samples)
    outcome = discard_split(game, for_costs, for_constraints, samples[1].x, discard, options)
    valid = outcome.valid
    if any(own is not None for own in game.player_constraints):
        valid &= ~_involves_rivals(*prepare(game, for_constraints, outcome.solution.x))
    certificate = Certificate(epsilon, beta, count, variables, discard)
    return Certified(jax.tree.map(jnp.asarray, for_constraints), valid, outcome, certificate)


@compiled
def _involves_rivals(problem: Problem, x: Array) -> Bool[Array, ""]:
    """Whether a player's own constraint moves with a rival's decision, at `x`."""
    model = problem.model

    def visit(chunk: Scenarios) -> tuple[Array, None]:
        moves = (chunk.map(lambda theta: model.row_jacobian(x, theta)) != 0).any(0)
        return (moves != model.frame.normals(moves)).any(), None

    return problem.scenarios.sweep(visit, width=problem.variables * problem.width)[0].any()
