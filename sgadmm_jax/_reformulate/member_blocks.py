"""A crowd as a game of two stages: each member is a scenario, and its decision the second stage.

The first stage has the members' mean, and the price at which the shared rows charge for it. One
player picks the price so that the mean is true, and another picks the mean within the shared rows.
Those are dealt out to the members' blocks, a few scenarios to each.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._model.game import TwoStageGame
from .._problem.model import Members
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .crowd import Crowd

# The players, as `Structure.crowd` expects them.
PRICE, MEAN, MEMBER = range(3)


def dot(a: PyTree, b: PyTree) -> Array:
    return jnp.stack(jax.tree.leaves(jax.tree.map(jnp.vdot, a, b))).sum()


def dealt(crowd: Crowd, working: Any) -> Int[Array, "members k"]:
    """The scenarios in each member's block. If there are too few to go round, they repeat."""
    each = -(-len(working) // crowd.size)
    return working[np.arange(crowd.size * each).reshape(crowd.size, each) % len(working)]


def as_two_stages(crowd: Crowd, working: Any) -> tuple[Problem, Float[Array, " n"]]:
    """With the shared rows of the `working` scenarios."""

    def total(x: Any) -> PyTree:
        return jax.tree.map(lambda a: crowd.size * a, x[MEAN])

    def of_price(x: Any, y: Any, _: Any) -> Array:
        return dot(x[PRICE], jax.tree.map(jnp.subtract, x[MEAN], y[MEMBER]))

    def of_mean(x: Any, y: Any, _: Any) -> Array:
        return -dot(x[PRICE], x[MEAN])

    def of_member(x: Any, y: Any, block: Any) -> Array:
        return crowd.mean_cost(y[MEMBER], total(x), block[0][0]) + dot(x[PRICE], y[MEMBER])

    def rows(x: Any, y: Any, block: Any) -> Any:
        return crowd.shared_rows(total(x), block[1]), *crowd.own_rows(y[MEMBER], block[0])

    lower, upper = ((None, None, own) for own in crowd.common)
    costs = [of_price, of_mean, of_member]
    game = TwoStageGame(costs, rows, recourse_lower=lower, recourse_upper=upper)
    free = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), crowd.start)
    x0, y0 = (free, crowd.start, None), (None, None, crowd.start)
    data = (crowd.each, dealt(crowd, working))
    problem, start = prepare(game, data, x0, y=y0, scenarios_name="members")
    names = ("the price", "the total", "cost", "a constraint", *[""] * 4)
    shared = jax.eval_shape(lambda: crowd.shared_rows(crowd.start, dealt(crowd, working)[0]))
    members = Members(
        number=crowd.size,
        size=crowd.dimension,
        price_taking=crowd.game.price_taking,
        scenarios=len(working),
        turn_of_row=tuple(
            index[0] for rows in jax.tree.leaves(shared) for index in np.ndindex(rows.shape)
        ),
    )
    structure = problem.model.structure._replace(names=names, crowd=members)
    model = dataclasses.replace(problem.model, structure=structure)
    return dataclasses.replace(problem, model=model), start
