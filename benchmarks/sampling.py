"""How often the bounds beyond the sample hold, and what a study of scenario counts costs."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import sgadmm_jax as sg

_COUNT, _FRESH, _BETA = 100, 1500, 0.05


def _duopoly():
    """Demand is lognormal with a mean of 9, and the price's slope uniform with a mean of 1."""
    costs = [lambda x, t, i=i: x[i] * (t[1] * (x[0] + x[1]) - t[0]) for i in range(2)]

    def draw(rng, count):
        return np.c_[9 * rng.lognormal(-0.125, 0.5, count), rng.uniform(0.5, 1.5, count)]

    return sg.Game(costs), (1.0, 1.0), None, draw, 3.0, lambda x: (x - (9 - x[::-1]) / 2) ** 2


def _recourse():
    """After the best reaction, the cost is half the square of x less an exponential demand."""
    game = sg.TwoStageGame([lambda x, y, d: (x[0] + y[0] - d) ** 2 + y[0] ** 2])
    return (
        game,
        (0.0,),
        (0.0,),
        lambda rng, k: rng.exponential(1, k),
        1.0,
        lambda x: (x - 1) ** 2 / 2,
    )


def _newsvendor():
    """Demand is uniform, and a unit costs 0.303 and sells for 1."""
    game = sg.Game([lambda x, d: 0.303 * x[0] - jnp.minimum(x[0], d)], lower=0.0)
    return game, (0.0,), None, lambda rng, k: rng.random(k), 0.697, lambda x: (x - 0.697) ** 2 / 2


def _averse():
    """The CVaR of a normal loss is its mean, plus a multiple of its deviation."""
    game = sg.Game([lambda x, d: x[0] * (x[0] - d)], lower=0.0, risk=[sg.CVaR(0.2, 0.5)])
    best = (9 - 1.5 * stats.norm.pdf(stats.norm.ppf(0.2)) / 0.2) / 2
    return game, (1.0,), None, lambda rng, k: rng.normal(9, 3, k), best, lambda x: (x - best) ** 2


GAMES = {"duopoly": _duopoly, "recourse": _recourse, "newsvendor": _newsvendor, "CVaR": _averse}


def coverage(name, repetitions):
    """An interval is 1.96 standard errors to each side of the first player's decision."""
    (game, x0, y0, draw, truth, true_regret), rng = GAMES[name](), np.random.default_rng(0)

    @jax.jit
    def bounded(sample, fresh):
        solution = sg.solve(game, sample, x0, y0=y0)
        return solution, sg.regret(game, sample, solution, fresh, _BETA).upper_bound

    intervals, regrets = [], []
    for k in range(repetitions):
        solution, bound = bounded(sample := draw(rng, _COUNT), draw(rng, _FRESH))
        x, bound = np.array(solution.x), np.asarray(bound)
        width = 1.96 * float(sg.standard_errors(game, sample, solution, jax.random.key(k))[0])
        intervals.append((not abs(x[0] - truth) <= width, width, abs(x[0] - truth)))
        regrets.append((not (true_regret(x) <= bound).all(), bound.mean(), true_regret(x).mean()))
    rows = {
        f"`{call}`, {name}": dict(zip(("failures", "bound", "risk"), np.mean(own, 0), strict=True))
        for call, own in (("standard_errors", intervals), ("regret", regrets))
    }
    return {"outcome": "ok", "beta": _BETA, "rows": rows}


def comparison(counts, repeats, by_hand):
    """The market game. By hand it is `solve`, `validate` and `verify`, as any commit has them."""
    game, _, x0 = sg.games.market(1)

    def sampler(key, count):
        return sg.games.market(count, int(jax.random.bits(key, dtype=np.uint32))).scenarios

    start, key = time.perf_counter(), jax.random.key(0)
    if not by_hand:
        found = sg.study(game, sampler, x0, counts, repeats, key=key, progress=False)
        seconds = time.perf_counter() - start
        return {"outcome": "ok", "seconds": seconds, "solved": int(found.success.sum())}
    fresh, solved, judging = sampler(key, 2000), 0, 0.0
    for count, keys in zip(counts, jax.random.split(key, (len(counts), repeats)), strict=True):
        for own in keys:
            solution = sg.solve(game, sample := sampler(own, count), x0)
            solved += bool(solution.success)
            jax.block_until_ready(sg.validate(game, fresh, solution.x))
            began = time.perf_counter()
            jax.block_until_ready(sg.verify(game, sample, solution.x))
            judging += time.perf_counter() - began
    seconds = time.perf_counter() - start
    return {"outcome": "ok", "seconds": seconds, "solved": solved, "verify": judging}
