"""Textbook models on which a verdict is easy to get wrong. All are solved with the fallback off."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg
from tests.campaign import textbook

ALONE = sg.Newton(fallback=False)  # Newton's method with no help from ADMM.
both_precisions = pytest.mark.parametrize("precision", ["float64", "float32"])


@contextlib.contextmanager
def computing_in(precision):
    """A context in which JAX computes in "float64" or in "float32"."""
    with jax.enable_x64(precision == "float64"):
        yield


def solve_wishes(wish, cap=None):
    """Independent members minimise x - wish log x. Without a cap on their total, x = wish."""
    game = sg.AggregativeGame(
        lambda x, total, wish, _: x - wish * jnp.log(x),
        wish,
        None if cap is None else lambda total, _: total - cap,
        lower=1e-9,
    )
    return sg.solve(game, None, 1.0, method=ALONE)


def solve_savings(wealth, discount, growth, periods):
    """The solution, and what is spent in each period."""
    data = {"wealth": wealth, "growth": growth, "weight": discount ** jnp.arange(periods)}
    return textbook.solve_savings(data, start=1.0, parameter=0.0, method=ALONE)


def spending(wealth, discount, growth, periods):
    """The closed form of `solve_savings`."""
    period = np.arange(periods)
    return growth * wealth * (discount * growth) ** period / (discount**period).sum()


def solve_reservoir(stages, drought):
    """The solution, and what is sold at each node. It is feasible up to nine stages."""
    data = {"level": 30.0, "drought": drought}
    return textbook.solve_reservoir(data, start=0.0, parameter=0.0, stages=stages, method=ALONE)


def solve_sized_crowd(sizes, cap, start):
    """Each member buys in proportion to its size. If the cap binds, they share it that way."""

    def cost(x, total, size, _):
        return x + 2.5 * (x - size) ** 2 / size

    game = sg.AggregativeGame(
        cost,
        sizes,
        constraints=lambda total, _: total - cap,
        member_constraints=lambda x, size: x - 0.9 * size,
        lower=0.0,
    )
    return sg.solve(game, None, start, method=ALONE)
