"""The cases that look beyond the sample: how often its bounds hold, and what a study costs.

`coverage` solves samples of small games whose true equilibrium has a closed form. `comparison`
times `sg.study`.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import sgadmm_jax as sg

_SAMPLE_SIZE = 100
_FRESH_SCENARIOS = 1500  # For `regret`.
_BETA = 0.05  # How often a bound is allowed to fail.
_NORMAL_QUANTILE = (
    1.96  # An interval of so many standard errors to each side has that failure rate.
)
_VALIDATION_SCENARIOS = 2000


class KnownGame(NamedTuple):
    """A game whose equilibrium under the true distribution is known.

    Attributes:
        game: The game.
        x0: Its start.
        draw: Gives scenarios, from a NumPy generator and their number.
        answer: The first player's true decision.
        regret: Gives each player's true regret at a flat x.
        y0: The start of the second stage, if there is one.
    """

    game: sg.Game | sg.TwoStageGame
    x0: tuple
    draw: Callable
    answer: float
    regret: Callable
    y0: tuple | None = None


def _duopoly():
    """Demand is lognormal with a mean of 9, and the price's slope uniform with a mean of 1."""
    costs = [lambda x, theta, i=i: x[i] * (theta[1] * (x[0] + x[1]) - theta[0]) for i in range(2)]

    def draw(rng, count):
        return np.c_[9 * rng.lognormal(-0.125, 0.5, count), rng.uniform(0.5, 1.5, count)]

    def regret(x):
        best_response = (9 - x[::-1]) / 2
        return (x - best_response) ** 2

    return KnownGame(game=sg.Game(costs), x0=(1.0, 1.0), draw=draw, answer=3.0, regret=regret)


def _recourse():
    """After the best reaction, the cost is half the square of x less an exponential demand."""
    return KnownGame(
        game=sg.TwoStageGame([lambda x, y, demand: (x[0] + y[0] - demand) ** 2 + y[0] ** 2]),
        x0=(0.0,),
        y0=(0.0,),
        draw=lambda rng, count: rng.exponential(1, count),
        answer=1.0,
        regret=lambda x: (x - 1) ** 2 / 2,
    )


def _newsvendor():
    """Demand is uniform, and a unit costs 0.303 and sells for 1."""
    return KnownGame(
        game=sg.Game([lambda x, demand: 0.303 * x[0] - jnp.minimum(x[0], demand)], lower=0.0),
        x0=(0.0,),
        draw=lambda rng, count: rng.random(count),
        answer=0.697,
        regret=lambda x: (x - 0.697) ** 2 / 2,
    )


def _averse():
    """Demand is normal, so the CVaR of the loss is its mean plus a multiple of its deviation."""
    mean, deviation = 9, 3
    tail, weight = 0.2, 0.5
    premium = weight * deviation * stats.norm.pdf(stats.norm.ppf(tail)) / tail
    answer = (mean - premium) / 2
    costs = [lambda x, demand: x[0] * (x[0] - demand)]
    return KnownGame(
        game=sg.Game(costs, lower=0.0, risk=[sg.CVaR(tail, weight)]),
        x0=(1.0,),
        draw=lambda rng, count: rng.normal(mean, deviation, count),
        answer=answer,
        regret=lambda x: (x - answer) ** 2,
    )


GAMES = {"duopoly": _duopoly, "recourse": _recourse, "newsvendor": _newsvendor, "CVaR": _averse}


def coverage(name, repetitions):
    """How often `standard_errors` and `regret` miss the true value, over many samples of one game.

    The first fails if the first player's decision is further than 1.96 standard errors from the
    true one. The second fails if any player's true regret is above its bound.
    """
    known = GAMES[name]()
    game = known.game
    rng = np.random.default_rng(0)

    @jax.jit
    def solve_and_bound_regret(sample, fresh):
        solution = sg.solve(game, sample, known.x0, y0=known.y0)
        return solution, sg.regret(game, sample, solution, fresh, _BETA).upper_bound

    # For each repetition: whether the bound failed, the bound, and the true value.
    intervals = []
    regrets = []
    for k in range(repetitions):
        sample = known.draw(rng, _SAMPLE_SIZE)
        fresh = known.draw(rng, _FRESH_SCENARIOS)
        solution, bound = solve_and_bound_regret(sample, fresh)
        x = np.array(solution.x)

        standard_errors = sg.standard_errors(game, sample, solution, jax.random.key(k))
        half_width = _NORMAL_QUANTILE * float(standard_errors[0])
        error = abs(x[0] - known.answer)
        intervals.append((not error <= half_width, half_width, error))

        bound = np.asarray(bound)
        regret = known.regret(x)
        regrets.append((not (regret <= bound).all(), bound.mean(), regret.mean()))

    def means(results):
        failures, bound, true_value = np.mean(results, 0)
        return {"failures": failures, "bound": bound, "risk": true_value}

    rows = {f"`standard_errors`, {name}": means(intervals), f"`regret`, {name}": means(regrets)}
    return {"outcome": "ok", "beta": _BETA, "rows": rows}


def comparison(counts, repeats, by_hand):
    """Time a study of the market game, with `repeats` samples at each count of scenarios.

    It calls `sg.study`, or else loops `by_hand` over `solve`, `validate` and `verify`, which any
    commit has. The time includes compiling.
    """
    game, _, x0 = sg.games.market(1)

    def sampler(key, count):
        return sg.games.market(count, int(jax.random.bits(key, dtype=np.uint32))).scenarios

    start = time.perf_counter()
    key = jax.random.key(0)
    if not by_hand:
        study = sg.study(game, sampler, x0, counts, repeats, key=key, progress=False)
        seconds = time.perf_counter() - start
        return {"outcome": "ok", "seconds": seconds, "solved": int(study.success.sum())}

    fresh = sampler(key, _VALIDATION_SCENARIOS)
    solved = 0
    verify_seconds = 0.0
    for count, keys in zip(counts, jax.random.split(key, (len(counts), repeats)), strict=True):
        for sample_key in keys:
            sample = sampler(sample_key, count)
            solution = sg.solve(game, sample, x0)
            solved += bool(solution.success)
            jax.block_until_ready(sg.validate(game, fresh, solution.x))
            verify_start = time.perf_counter()
            jax.block_until_ready(sg.verify(game, sample, solution.x))
            verify_seconds += time.perf_counter() - verify_start
    seconds = time.perf_counter() - start
    return {"outcome": "ok", "seconds": seconds, "solved": solved, "verify": verify_seconds}
