"""Test a decision on scenarios that had no part in choosing it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree
from scipy import special

from .._modelling.game import Game
from .._modelling.scalars import probability
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._runtime.compile import compiled
from .._runtime.summary import Summary, numbers
from .margins import examine, examine_bounds


class Rates(NamedTuple):
    """Each row's violation rate, shaped like the output of the function it belongs to."""

    constraints: PyTree
    equalities: PyTree
    player_constraints: tuple[PyTree, ...]


class Validation(Summary):
    """The result of `validate`.

    Attributes:
        violations: The number of scenarios with a violation or a NaN.
        rates: See `Rates`.
        costs: Each player's mean cost.
        cost_errors: Their standard errors.
        count: The number of scenarios.
        beta: One minus the confidence of `upper_bound`.
    """

    violations: Int[Array, ""]
    rates: Rates
    costs: Float[Array, " players"]
    cost_errors: Float[Array, " players"]
    count: int = eqx.field(static=True)
    beta: float = eqx.field(static=True)

    @property
    def violation_rate(self) -> Float[Array, ""]:
        """The share of scenarios in which any constraint is violated."""
        return self.violations.astype(self.costs.dtype) / self.count

    @property
    def upper_bound(self) -> Any:
        """The one-sided Clopper-Pearson bound on the true rate. Not for use inside `jit`."""
        k = np.asarray(self.violations, float)
        bound = special.betainccinv(k + 1, np.maximum(self.count - k, 1), self.beta)
        return np.where(k < self.count, bound, 1.0)[()]

    def _key(self) -> Array:
        return self.violations

    def _lines(self) -> list[str]:
        return [
            f"Validation: {self.violations} of {self.count} scenarios violated",
            f"  violation rate  {float(self.violation_rate):.3g}, at most {self.upper_bound:.3g} "
            f"with confidence 1 - {self.beta:g}",
            f"  costs           {numbers(self.costs)}",
            f"  standard errors {numbers(self.cost_errors, 2)}",
        ]


def validate(game: Game, fresh_scenarios: Any, x: Any, *, beta: float = 1e-6) -> Validation:
    """Estimate the risk and the costs of `x` on independent scenarios, a chunk at a time.

    A row counts as violated once it passes zero by more than the default tolerance of `solve`.
    A NaN in a row or a cost counts as a violation, and so does an `x` outside the bounds.
    """
    problem, x = prepare(game, fresh_scenarios, x, name="x", scenarios_name="fresh_scenarios")
    return _validate(problem, x, probability(beta, "beta"))


@compiled
def _validate(problem: Problem, x: Float[Array, " n"], beta: float) -> Validation:
    model, count = problem.model, problem.count
    outside = examine_bounds(model, x).violated.any()

    def visit(chunk: Scenarios) -> tuple[tuple[Array, Array], Array]:
        real = chunk.real
        violated = chunk.map(lambda theta: examine(model, x, theta).violated) & real[:, None]
        costs = chunk.map(lambda theta: model.costs(x, theta))
        joint = (violated.any(1) | jnp.isnan(costs).any(1) | outside) & real
        return (joint.sum(), violated.sum(0)), costs

    (joint, each), costs = problem.scenarios.sweep(visit, width=3 * problem.width)
    shared, equalities, *own = model.outputs.unflatten(each.sum(0).astype(x.dtype) / count)
    errors = costs.std(0, ddof=1) / count**0.5
    rates = Rates(shared, equalities, tuple(own))
    return Validation(joint.sum(), rates, costs.mean(0), errors, count, beta)
