"""Two-stage problems from the literature: as games, and as sparse programmes for other solvers.

A programme here is the extensive form of its game. Its variables are x, followed by the y of each
scenario in turn. The cases in `staged` time these problems, and tests check their published values.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import sgadmm_jax as sg

# LandS builds four kinds of power plant, and then runs them to meet three modes of demand.
_PLANTS = 4
_MODES = 3
BUILD = np.array([10.0, 7, 16, 6])  # The cost of a unit of each plant's capacity.
OUTPUT = np.outer([40, 45, 32, 55], [1, 0.6, 0.1])  # That of its output, in each mode.
# Each mode's demand is one of 0, 0.04, ..., 3.96, which makes a million scenarios.
_DEMAND_STEP = 0.04
_DEMAND_LEVELS = 100


class Programme(NamedTuple):
    """Minimise z' curvature z / 2 + cost' z, with matrix z <= limit and z within bounds.

    Attributes:
        cost: The linear cost.
        matrix: The constraints' sparse Jacobian.
        limit: The constraints' right-hand sides.
        lower: The lower bounds of z.
        upper: The upper bounds of z, or `None` if there are none.
        equal: How many of the constraints are equalities. They come first.
        curvature: The cost's sparse Hessian, or `None` in a linear programme.
    """

    cost: np.ndarray
    matrix: sparse.csc_array
    limit: np.ndarray
    lower: np.ndarray
    upper: np.ndarray | None = None
    equal: int = 0
    curvature: sparse.csc_array | None = None


def lands(least=12.0, budget=120.0, extra=None):
    """Louveaux and Smeers's LandS, as a game of one player, with x0 and y0.

    The capacities x must add up to `least`, and cost at most `budget`. A scenario is the demand in
    each mode. With a price for `extra` capacity, bought in the second stage, the problem is PGP2.
    """

    def cost(x, y, demand):
        bought = 0 if extra is None else extra * y[0]["extra"].sum()
        building = BUILD.astype(demand.dtype) @ x[0]
        running = (OUTPUT.astype(demand.dtype) * y[0]["output"]).sum()
        return building + running + bought

    def limits(x, y, demand):
        output = y[0]["output"]
        spent = BUILD.astype(demand.dtype) @ x[0]
        return {
            "budget": jnp.stack([least - x[0].sum(), spent - budget]),
            "plants": output.sum(1) - x[0] - y[0].get("extra", 0),
            "modes": demand - output.sum(0),
        }

    y0 = {"output": np.zeros((_PLANTS, _MODES))}
    if extra is not None:
        y0["extra"] = np.zeros(_PLANTS)
    game = sg.TwoStageGame([cost], limits, lower=0.0, recourse_lower=0.0)
    return game, (np.zeros(_PLANTS),), (y0,)


def lands_demand(count, seed=1):
    """A sample of LandS's million scenarios, or all of them if `count` is a million."""
    if count == _DEMAND_LEVELS**_MODES:
        levels = np.indices((_DEMAND_LEVELS,) * _MODES).reshape(_MODES, -1).T
    else:
        levels = np.random.default_rng(seed).integers(0, _DEMAND_LEVELS, (count, _MODES))
    return _DEMAND_STEP * levels


def pgp2_demand():
    """Higle and Sen's scenarios for PGP2, and their probabilities. The modes are independent."""
    levels = (
        [0.5, 1, 2.5, 3.5, 5, 6.5, 7.5, 9, 9.5],
        [0, 1.5, 2.5, 4, 5.5, 6.5, 8, 8.5],
        [0, 0.5, 1.5, 3, 4.5, 5.5, 7, 7.5],
    )
    last_seven = [0.0215, 0.2857, 0.383, 0.2857, 0.0215, 0.00125, 0.00005]
    chances = ([0.00005, 0.00125, *last_seven], [0.0013, *last_seven], [0.0013, *last_seven])
    return np.array([*itertools.product(*levels)]), np.prod([*itertools.product(*chances)], 1)


def _two_stage_matrix(*, first_stage, in_x, in_y, count):
    """The Jacobian of the constraints on x alone, and then of those of each scenario.

    `in_x` has the columns of x for all scenarios. `in_y` has those of one scenario's y, and is the
    same in each.
    """
    blocks = [[first_stage, None], [in_x, sparse.kron(sparse.eye(count), in_y)]]
    return sparse.csc_array(sparse.block_array(blocks))


def lands_programme(demand, weights=None, least=12.0, budget=120.0):
    """The linear programme of `lands`, with no extra capacity."""
    count = len(demand)
    weights = np.full(count, 1 / count) if weights is None else weights
    # A scenario has a constraint for each plant's capacity, and then one for each mode's demand.
    output_of_plant = np.kron(np.eye(_PLANTS), np.ones(_MODES))
    output_in_mode = np.tile(np.eye(_MODES), _PLANTS)
    matrix = _two_stage_matrix(
        first_stage=np.array([-np.ones(_PLANTS), BUILD]),
        in_x=sparse.kron(np.ones((count, 1)), -np.eye(_PLANTS + _MODES, _PLANTS)),
        in_y=np.vstack([output_of_plant, -output_in_mode]),
        count=count,
    )
    limit = np.r_[-least, budget, np.c_[np.zeros((count, _PLANTS)), -demand].ravel()]
    cost = np.r_[BUILD, np.outer(weights, OUTPUT).ravel()]
    return Programme(cost=cost, matrix=matrix, limit=limit, lower=np.zeros_like(cost))


def capacity_programme(scenarios):
    """The programme that minimises the potential of `sg.games.capacity`, with that game's numbers.

    Three firms have two plants each. A scenario's y has each plant's sales in two periods. Its
    constraints are a limit on each of those sales, and then the line's limit in each period.
    """
    count = len(scenarios["fuel"])
    firms, plants, periods = 3, 6, 2
    sales = plants * periods
    constraints = sales + periods
    build_cost = np.array([12.0, 5, 11, 6, 14, 4])
    running_cost = np.repeat([10.0, 30, 12, 26, 8, 34], periods)
    line_limit = 70

    is_in_period = np.tile(np.eye(periods), plants)
    is_same_firm = np.kron(np.eye(firms), np.ones((sales // firms,) * 2))
    y_hessian = 0.1 * np.eye(sales) + is_in_period.T @ is_in_period * (1 + is_same_firm)
    hessians = [0.1 * np.eye(plants), sparse.kron(sparse.eye(count), y_hessian / count)]
    y_cost = np.outer(scenarios["fuel"], running_cost) - scenarios["demand"] @ is_in_period
    cost = np.r_[build_cost, y_cost.ravel() / count]

    # Each sale is limited by the available part of its plant's capacity.
    constraint_of_sale = (constraints * np.arange(count)[:, None] + np.arange(sales)).ravel()
    plant_of_sale = np.tile(np.arange(sales) // periods, count)
    available = np.repeat(scenarios["available"].reshape(count, plants), periods, 1).ravel()
    in_x = sparse.coo_array(
        (-available, (constraint_of_sale, plant_of_sale)), (constraints * count, plants)
    )
    matrix = _two_stage_matrix(
        first_stage=np.zeros((0, plants)),
        in_x=in_x,
        in_y=np.vstack([np.eye(sales), is_in_period]),
        count=count,
    )
    return Programme(
        curvature=sparse.csc_array(sparse.block_diag(hessians)),
        cost=cost,
        matrix=matrix,
        limit=np.tile(np.r_[np.zeros(sales), np.full(periods, line_limit)], count),
        lower=np.zeros_like(cost),
    )


def portfolio(count, assets=20, tail=0.05, weight=0.5):
    """A portfolio whose loss has a CVaR: the game, its scenarios, x0 and its programme.

    The programme is Rockafellar and Uryasev's. Its variables are the holdings, the CVaR's
    threshold, and each scenario's loss beyond that threshold.
    """
    rng = np.random.default_rng(1)
    volatility = np.linspace(0.05, 0.3, assets)
    noise_of_asset = rng.normal(size=(count, assets))
    noise_of_market = rng.normal(size=(count, 1))
    returns = 0.4 * volatility + volatility * (noise_of_asset + noise_of_market)
    game = sg.Game(
        [lambda x, returns: -returns @ x[0]],
        equalities=lambda x, _: x[0].sum() - 1,
        lower=0.0,
        risk=(sg.CVaR(tail, weight),),
    )

    # Two inequalities hold the total at one. The threshold's bound is far below any loss.
    total = np.r_[np.ones(assets), 0]
    least_threshold = -10
    matrix = _two_stage_matrix(
        first_stage=np.array([total, -total]),
        in_x=np.c_[-returns, -np.ones(count)],
        in_y=-np.eye(1),
        count=count,
    )
    programme = Programme(
        cost=np.r_[-(1 - weight) * returns.mean(0), weight, np.full(count, weight / tail / count)],
        matrix=matrix,
        limit=np.r_[1, -1, np.zeros(count)],
        lower=np.r_[np.zeros(assets), least_threshold, np.zeros(count)],
    )
    return game, returns, (np.zeros(assets),), programme


def newsvendor(count, products=10):
    """A newsvendor who pays for each shortage: the game, its scenarios, x0 and its programme.

    The game's cost has a kink for each product. The programme has a variable for each shortage.
    """
    demand = np.random.default_rng(1).lognormal(3, 0.5, (count, products))
    unit_cost = np.linspace(1, 2, products)
    penalty = np.linspace(7.3, 3.1, products)
    room = 21.0 * products
    game = sg.Game(
        [lambda x, demand: unit_cost @ x[0] + penalty @ jnp.maximum(demand - x[0], 0)],
        constraints=lambda x, _: x[0].sum() - room,
        lower=0.0,
    )

    matrix = _two_stage_matrix(
        first_stage=np.ones((1, products)),
        in_x=sparse.kron(np.ones((count, 1)), -np.eye(products)),
        in_y=-np.eye(products),
        count=count,
    )
    cost = np.r_[unit_cost, np.tile(penalty / count, count)]
    limit = np.r_[room, -demand.ravel()]
    programme = Programme(cost=cost, matrix=matrix, limit=limit, lower=np.zeros_like(cost))
    return game, demand, (np.zeros(products),), programme
