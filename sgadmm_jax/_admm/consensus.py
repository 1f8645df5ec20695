"""One iteration of Scenario-Game ADMM: subgames, consensus, dual update."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._model import Model
from .._scenarios import Scenarios
from .._subgame.newton import solve_subgame
from .._subgame.solver import SubgameSolver
from .._subgame.subgame import Subgame


class Blocks:
    """The blocks that ADMM brings to consensus: by default, one for each scenario."""

    def __init__(self, model: Model, scenarios: Scenarios) -> None:
        self.model, self.scenarios = model, scenarios

    def terms(self, z: Array, theta: Any, weight: Array, multipliers: Array) -> tuple[Array, Array]:
        """A block's share of the stationarity condition, and its rows."""
        rows, force = self.model.rows_and_force(z, theta, multipliers)
        return weight * self.model.gradient(z, theta) + force, rows


class Penalty(NamedTuple):
    """Block j's penalty (rho) on variable i is `share[j] * scale[i]`."""

    share: Float[Array, " S"]
    scale: Float[Array, " n"]

    @property
    def full(self) -> Float[Array, "S n"]:
        return self.share[:, None] * self.scale[None, :]


class Consensus(NamedTuple):
    """The state of ADMM: the paper's x, w and lambda, and the subgames' own multipliers."""

    x: Float[Array, " n"]
    copies: Float[Array, "S n"]
    duals: Float[Array, "S n"]
    multipliers: Float[Array, "S m"]
    penalty: Penalty
    iterations: Int[Array, ""]

    @classmethod
    def at(cls, x: Array, multipliers: Array, penalty: Penalty) -> "Consensus":
        copies = jnp.broadcast_to(x, (len(multipliers), len(x)))
        return cls(x, copies, jnp.zeros_like(copies), multipliers, penalty, jnp.int32(0))


class Report(NamedTuple):
    """Euclidean norms of an iteration's residuals, and the Newton steps of its slowest block."""

    primal: Float[Array, ""]
    dual: Float[Array, ""]
    consensus: Float[Array, ""]
    newton_steps: Int[Array, ""]


def balancing_duals(blocks: Blocks, x: Array, multipliers: Array) -> Float[Array, "S n"]:
    """The duals with which every block would stay at `x`, if `x` were the equilibrium.

    What does not balance is the force of the bounds, which the blocks share evenly.
    """

    def visit(chunk: Scenarios, multipliers: Array) -> tuple[None, Array]:
        own = chunk.map(lambda *args: blocks.terms(x, *args)[0], chunk.weights, multipliers)
        return None, jnp.where(chunk.index[:, None] >= 0, own, 0)

    scenarios = blocks.scenarios
    _, own = scenarios.sweep(visit, multipliers, width=len(x) + multipliers.shape[1])
    mean = scenarios.sum(own)[None, :] / scenarios.count
    return jnp.where(scenarios.index[:, None] >= 0, mean - own, 0)


def consensus_step(
    blocks: Blocks, solver: SubgameSolver, state: Consensus, length: Array, active: Bool[Array, ""]
) -> tuple[Consensus, Report]:
    """Lines 3 to 6 of Algorithm 1. With unequal penalties the mean is weighted by them."""
    model, scenarios = blocks.model, blocks.scenarios
    n, m = len(state.x), state.multipliers.shape[1]

    def subgame(
        theta: Any, weight: Array, index: Array, copy: Array, dual: Array, mu: Array, share: Array
    ) -> tuple[Array, Array, Array]:
        def evaluate(z: Array, mu: Array) -> tuple[Array, Array]:
            own, rows = blocks.terms(z, theta, weight, mu)
            return own + dual + share * state.penalty.scale * (z - state.x), rows

        game = Subgame(
            evaluate, model.lower, model.upper, model.is_equality, np.ones(m, bool),
            model.acts_on, model.player_of_variable, length,
        )  # fmt: skip
        start = jnp.clip(copy, model.lower, model.upper)
        at = game.linearise(start, mu)
        outcome = solve_subgame(solver, game, start, mu, at, 1e-11, active=active & (index >= 0))
        return outcome.decisions, jnp.where(index >= 0, outcome.multipliers, 0), outcome.steps

    def visit(chunk: Scenarios, *own: Array) -> tuple[Array, tuple[Array, Array]]:
        copies, multipliers, steps = chunk.map(subgame, chunk.weights, chunk.index, *own)
        return steps.max(), (copies, multipliers)

    own = (state.copies, state.duals, state.multipliers, state.penalty.share)
    steps, (copies, multipliers) = scenarios.sweep(visit, *own, width=(n + m) * n // 4 + 1)
    real = scenarios.index[:, None] >= 0
    penalty = jnp.where(real, state.penalty.full, 0)
    moved = jnp.where(real, copies - state.x[None, :], 0)
    change = scenarios.sum(state.duals + penalty * moved) / scenarios.sum(penalty)
    apart = jnp.where(real, moved - change[None, :], 0)
    new = Consensus(
        state.x + change, copies, state.duals + penalty * apart, multipliers, state.penalty,
        state.iterations + 1,
    )  # fmt: skip
    parts = (apart, penalty * change[None, :], moved)
    primal, dual, consensus = (jnp.sqrt(scenarios.sum(part**2).sum()) for part in parts)
    return new, Report(primal, dual, consensus, scenarios.max(steps))
