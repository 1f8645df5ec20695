"""Models from textbooks, whose answers come from closed forms or from dynamic programming.

Each of the four is a `Family`, with a function `draw_...` that gives a `Case`, and a function
`solve_...` that gives the solution and its flat decisions. tests/verdicts also solves some of them
with data of its own.
"""

import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg

from .family import Case, Family, choose_traits, scales

_PERIODS = 50  # Of the savings.
_MEMBERS = 40  # Who have wishes.
_POLES = 4

# The reservoir. A sale of s earns s (_CHOKE_PRICE - s). It rains at the root, and in each later
# stage unless there is a drought.
_STAGES = 7  # After the root's.
_LEAST_SALE = 5.0
_CHOKE_PRICE = 100.0
_RAIN = 20.0
_LEVEL_STEP = 0.02  # For the central difference of its sales.


def draw_savings(rng):
    """Logarithmic utility with discounting. The parameter is the relative change of wealth."""
    traits = choose_traits(rng, {"rich or poor": 0.5, "start on the bound": 0.2})
    wealth = 10 ** rng.uniform(-3, 6) if "rich or poor" in traits else 1.0
    discount = rng.uniform(0.8, 1)
    growth = rng.uniform(1, 1.1)
    period = np.arange(_PERIODS)
    spent = growth * wealth * (discount * growth) ** period / (discount**period).sum()
    data = {"wealth": wealth, "growth": growth, "weight": discount**period}
    start = 1e-9 if "start on the bound" in traits else 1.0
    return Case(data=data, start=start, answer=spent, derivative=spent, unit=spent, traits=traits)


def solve_savings(data, start, parameter, **options):
    """On a chain of periods, what is kept grows, and is then either spent or kept again."""
    game = sg.MultistageGame(
        [lambda _, x, weight: -weight * jnp.log(x[0]["spent"])],
        ({"spent": 1.0, "kept": data["wealth"] * (1 + parameter)},),
        lambda previous, x, _: x[0]["kept"] + x[0]["spent"] - data["growth"] * previous[0]["kept"],
        lower=({"spent": 1e-9, "kept": 0.0},),
    )
    tree = sg.ScenarioTree(np.arange(len(data["weight"])) - 1, data["weight"])
    solution = sg.solve(game, tree, ({"spent": start, "kept": start},), **options)
    return solution, solution.x[0]["spent"]


def reservoir_sales(level, drought, stages):
    """What a reservoir sells at each node, if it must sell a little even in an endless drought.

    A node's marginal value of water falls piecewise linearly with the water that it has. That
    curve is built exactly from the leaves upward, as a table of water against value.
    """

    def sale_at(value):
        """The sale whose marginal revenue is this value of water, or else the least sale."""
        return np.maximum((_CHOKE_PRICE - value) / 2, _LEAST_SALE)

    highest = _CHOKE_PRICE - 2 * _LEAST_SALE
    values = np.array([highest, 0.0])
    curves = [(sale_at(values), values)]  # One for each stage, with the earliest first.
    for _ in range(stages):
        water, values = curves[0]
        kept = np.unique(np.append(water, water - _RAIN).clip(water[0]))
        dry, wet = (np.interp(kept + rain, water, values) for rain in (0, _RAIN))
        # At its least level a node keeps water for the drought, whatever it could sell it for.
        kept = np.append(kept[0], kept)
        expected = np.append(highest, drought * dry + (1 - drought) * wet)
        curves.insert(0, (sale_at(expected) + kept, expected))

    # Go down from the root. A node's children are the wet one and then the dry one.
    sales = []
    available = np.array([level + _RAIN])
    for water, values in curves:
        sales.append(sale_at(np.interp(available, water, values)))
        available = np.add.outer(available - sales[-1], [_RAIN, 0]).ravel()
    return np.concatenate(sales)


def draw_reservoir(rng):
    """The parameter adds to the first level. The water is too little if that is under 20."""
    traits = choose_traits(rng, {"rare": 0.6, "impossible": 0.15, "infeasible": 0.15})
    drought = 10 ** rng.uniform(-4, -1) if "rare" in traits else rng.uniform(0.1, 0.5)
    drought *= "impossible" not in traits
    least = _LEAST_SALE * (_STAGES + 1) - _RAIN
    unit = np.full(2 ** (_STAGES + 1) - 1, _LEAST_SALE)
    if "infeasible" in traits:
        data = {"level": least * (1 - 10 ** rng.uniform(-2, 0)), "drought": drought}
        return Case.infeasible(data=data, start=0.0, unit=unit, traits=traits)
    while True:  # Until no node is near a kink, where it would have two derivatives.
        level = least + rng.uniform(1, 40)
        sales = reservoir_sales(level, drought, _STAGES)
        below = reservoir_sales(level - _LEVEL_STEP, drought, _STAGES)
        above = reservoir_sales(level + _LEVEL_STEP, drought, _STAGES)
        if np.allclose(sales - below, above - sales, rtol=0, atol=1e-9):
            data = {"level": level, "drought": drought}
            return Case(
                data=data,
                start=0.0,
                answer=sales,
                derivative=(above - below) / (2 * _LEVEL_STEP),
                unit=unit,
                traits=traits,
            )


def solve_reservoir(data, start, parameter, stages=_STAGES, **options):
    """On a binary tree of rain or drought, each node sells some water and keeps some."""

    def water(previous, x, rain):
        balance = x[0]["level"] + x[0]["sold"] - previous[0]["level"] - rain
        return jnp.stack([balance, _LEAST_SALE - x[0]["sold"]])

    game = sg.MultistageGame(
        [lambda _, x, rain: -x[0]["sold"] * (_CHOKE_PRICE - x[0]["sold"])],
        ({"level": data["level"] + parameter, "sold": 0.0},),
        water,
        lower=0.0,
    )
    rain = jnp.array([_RAIN, 0])
    chances = jnp.stack([1 - data["drought"], data["drought"]])
    tree = sg.ScenarioTree.from_stages([rain[:1]] + [rain] * stages, [None] + [chances] * stages)
    solution = sg.solve(game, tree, ({"level": start, "sold": start},), **options)
    return solution, solution.x[0]["sold"]


def draw_wishes(rng):
    """Each member minimises x - wish log x, under a cap on the total that the parameter raises."""
    traits = choose_traits(rng, {"capped": 0.6, "start on the bound": 0.3})
    wish = scales(rng, _MEMBERS) * rng.uniform(0.5, 2, _MEMBERS)
    part = rng.uniform(0.1, 0.9) if "capped" in traits else rng.uniform(1.1, 2)
    answer = wish * min(part, 1)
    data = {"wish": wish, "cap": part * wish.sum()}
    start = 1e-9 if "start on the bound" in traits else 1.0
    return Case(
        data=data,
        start=start,
        answer=answer,
        derivative=answer * (part < 1),
        unit=answer,
        traits=traits,
    )


def solve_wishes(data, start, parameter, **options):
    game = sg.AggregativeGame(
        lambda x, total, wish, _: x - wish * jnp.log(x),
        data["wish"],
        lambda total, _: total - data["cap"] * (1 + parameter),
        lower=1e-9,
    )
    solution = sg.solve(game, None, start, **options)
    return solution, solution.x


def draw_poles(rng):
    """Independent players minimise x - wish log(x - pole).

    Each starts on its bound, just beside its pole. If "mirrored", x is replaced by -x. The
    parameter is the relative change of the wishes.
    """
    traits = choose_traits(rng, {"wishes": 0.6, "poles": 0.6, "mirrored": 0.5})
    wish = rng.uniform(0.5, 2, _POLES) * (scales(rng, _POLES) if "wishes" in traits else 1)
    pole = wish * rng.uniform(0, 10, _POLES) * ("poles" in traits)
    gap = np.maximum(pole * 10 ** rng.uniform(-6, -3), wish * 10 ** rng.uniform(-9, -3))
    sign = -1.0 if "mirrored" in traits else 1.0
    data = {"wish": wish, "pole": pole, "bound": pole + gap, "sign": sign}
    return Case(
        data=data,
        start=0.0,
        answer=sign * (pole + wish),
        derivative=sign * wish,
        unit=wish,
        traits=traits,
    )


def solve_poles(data, start, parameter, **options):
    def cost(player):
        wish = data["wish"][player] * (1 + parameter)
        pole = data["pole"][player]
        return lambda x, _: (
            data["sign"] * x[player] - wish * jnp.log(data["sign"] * x[player] - pole)
        )

    bound = data["sign"] * data["bound"]
    game = sg.Game(
        [cost(player) for player in range(_POLES)],
        lower=tuple(jnp.where(data["sign"] > 0, bound, -jnp.inf)),
        upper=tuple(jnp.where(data["sign"] < 0, bound, jnp.inf)),
    )
    solution = sg.solve(game, None, tuple(bound + start), **options)
    return solution, jnp.stack(solution.x)


FAMILIES = {
    "savings": Family(draw=draw_savings, solve=solve_savings),
    "reservoir": Family(draw=draw_reservoir, solve=solve_reservoir),
    "wishes": Family(draw=draw_wishes, solve=solve_wishes),
    "poles": Family(draw=draw_poles, solve=solve_poles),
}
