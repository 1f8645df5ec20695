"""Random games on a tree of blocks, with a planted equilibrium. `forms` hands them to the solver.

Two players have two variables each in every block. A block's costs are quadratic in its parent's
variables and its own, with a rotation so that there is no potential. It has one equality and two
inequalities. A *curved* game adds logarithms to the costs, and squares to the inequalities.
"""

import numpy as np

from .family import Case, choose_traits, scales
from .reference import LOWER, Conditions, Equilibrium, plant

SIZE, ROWS = 4, 3
PLAYER = np.array([0, 0, 1, 1])
PIVOT = np.array([0, 2, 1])  # The variable that each row mostly depends on.
_HELD_BACK = 3  # The parent's variable that one child's last row may hold back.
_TRAITS = {
    "block units": 0.35,
    "variable units": 0.2,
    "block costs": 0.35,
    "player costs": 0.2,
    "row units": 0.25,
    "discounted": 0.2,
    "rare": 0.35,
    "impossible": 0.2,
    "holding": 0.4,
    "start on the bound": 0.3,
    "infeasible": 0.12,
}


def draw(rng, parents, *, curved, children_decide=True, may_be_impossible=True):
    """A `Case` on this tree. Unless `children_decide`, the root alone has variables."""
    chances = _TRAITS | ({} if may_be_impossible else {"impossible": 0})
    traits = choose_traits(rng, chances)
    while (case := _attempt(rng, parents, traits, curved, children_decide)) is None:
        pass
    return case


def _attempt(rng, parents, traits, curved, children_decide):
    """A `Case` with these traits, or `None` if this draw cannot have them or is ill-conditioned."""
    count = len(parents)
    decides = np.full(count, children_decide) | (parents < 0)
    chance = _chances(rng, parents, traits)
    unit = np.ones((count, SIZE))
    if "block units" in traits:
        unit *= scales(rng, (count, 1))
    elif "variable units" in traits:
        unit *= scales(rng, SIZE)
    data = {
        "chance": chance,
        "unit": np.hstack([unit[parents], unit]),
        "matrix": _matrices(rng, _worths(rng, parents, chance, traits)),
        "normal": _normals(rng, count, by_player="player costs" in traits),
        "bend": curved * rng.uniform(0, 0.1, (count, ROWS)) * (np.arange(ROWS) > 0),
        "row unit": scales(rng, (count, ROWS)) if "row units" in traits else np.ones((count, ROWS)),
    }

    # Choose what binds. A binding row leaves its pivot free, so the binding rows are independent.
    binds = ((rng.random((count, ROWS)) < 0.5) | (np.arange(ROWS) == 0)) & decides[:, None]
    held = rng.random((count, SIZE)) < 0.3
    held[:, PIVOT] &= ~binds
    pivot = SIZE * np.arange(count)[:, None] + PIVOT
    link = np.repeat(chance[:, None], ROWS, 1)
    data["normal"][~decides, 0] = 0  # Equalities in every scenario would leave x no room.
    if "holding" in traits:  # One child's last row binds, and only its parent can meet it.
        child = rng.integers(1, count)
        data["normal"][child, -1] = np.arange(2 * SIZE) == _HELD_BACK
        data["bend"][child, -1] = 0
        binds[child, -1], link[child, -1] = True, 1
        pivot[child, -1] = SIZE * parents[child] + _HELD_BACK
        if not decides[parents[child]]:
            return None
        held[parents[child], _HELD_BACK] = False

    # Choose the point and its multipliers, and find the numbers that make it the answer.
    variables = SIZE * decides.sum()
    conditions = _assemble(data, parents, link, variables)
    force = np.abs(conditions.matrix).sum(1)
    held, unit = held.ravel()[:variables], unit.ravel()[:variables]
    has_log = curved & ~held & (rng.random(variables) < 0.6)
    conditions = conditions._replace(log=has_log * force * rng.uniform(0.05, 0.5, variables))
    price = binds * np.take(force, pivot, mode="clip") * rng.uniform(0.05, 0.5, binds.shape)
    price[:, 0] *= rng.choice([-1, 1], count)
    point = Equilibrium(
        u=np.where(held, LOWER / unit, rng.uniform(0.3, 3, variables)),
        bound_force=held * force * rng.uniform(0.05, 0.5, variables),
        price=price.ravel(),
        slack=(~binds * (np.arange(ROWS) > 0) * rng.uniform(0.1, 2, binds.shape)).ravel(),
    )
    if (planted := plant(rng, conditions, point)) is None:
        return None

    # Store those numbers block by block. Blocks with nothing to decide get zeros.
    for name, values in (("offset", planted.offset), ("push", planted.push)):
        data[name] = np.pad(values, (0, SIZE * count - variables)).reshape(count, SIZE)
    data["log"] = np.pad(conditions.log, (0, SIZE * count - variables)).reshape(count, SIZE)
    data["limit"] = planted.limit.reshape(count, ROWS)
    data["shift"] = planted.shift.reshape(count, ROWS) * binds
    start = LOWER if "start on the bound" in traits else 1.0
    if "infeasible" in traits:
        _contradict(rng, data, parents, point.u)
        return Case.infeasible(data=data, start=start, unit=unit, traits=traits)
    return Case(
        data=data,
        start=start,
        answer=unit * point.u,
        derivative=unit * planted.derivative,
        unit=unit,
        traits=traits,
    )


def _chances(rng, parents, traits):
    """Each block's probability, given its parent. The first child of a block is never rare."""
    chance = rng.uniform(0.5, 1, len(parents))
    is_later_child = np.ones(len(parents), bool)
    is_later_child[np.unique(parents, return_index=True)[1]] = False
    if "rare" in traits:
        is_rare = is_later_child & (rng.random(len(parents)) < 0.4)
        chance *= np.where(is_rare, 10 ** rng.uniform(-6, -1, len(parents)), 1)
    if "impossible" in traits:
        chance *= ~(is_later_child & (rng.random(len(parents)) < 0.3))
    return chance / np.bincount(parents + 1, chance)[parents + 1]


def _worths(rng, parents, chance, traits):
    """The scale of each player's cost in each block."""
    worth = scales(rng, len(parents)) if "block costs" in traits else np.ones(len(parents))
    if "discounted" in traits and "block costs" not in traits:
        depth = np.zeros(len(parents))
        for block in range(1, len(parents)):
            depth[block] = depth[parents[block]] + 1
        worth *= 10 ** (-rng.uniform(1, 6) * depth / depth.max())
    # A block must be worth its children's part, or their prices would drown its own parent's costs.
    for block in range(len(parents) - 1, 0, -1):
        if parents[block] > 0:
            worth[parents[block]] = max(worth[parents[block]], chance[block] * worth[block])
    return worth[:, None] * (scales(rng, 2) if "player costs" in traits else np.ones(2))


def _matrices(rng, worth):
    """The Jacobians of the blocks' pseudogradients, which are monotone."""
    player = np.tile(PLAYER, 2)
    root, turn = rng.normal(size=(2, len(worth), 2 * SIZE, 2 * SIZE))
    turn = (turn - turn.transpose(0, 2, 1)) * (player[:, None] != player) * rng.uniform(0, 0.5)
    matrices = root @ root.transpose(0, 2, 1) / 8 + 0.5 * np.eye(2 * SIZE) + turn
    return worth[:, player, None] * matrices


def _normals(rng, count, by_player):
    """If the players' costs differ in scale, a row's price can suit only one of them."""
    normal = 0.3 * rng.normal(size=(count, ROWS, 2 * SIZE))
    normal[:, np.arange(ROWS), SIZE + PIVOT] = rng.choice([-2, 2], (count, ROWS))
    return normal * (PLAYER[PIVOT, None] == np.tile(PLAYER, 2)) if by_player else normal


def _assemble(data, parents, link, variables):
    """The `Conditions` of all blocks. Each block's equations are conditional on reaching it."""
    count = len(parents)
    # The root's parent is a block of zeros past the end, which is then cut off.
    matrix = np.zeros((SIZE * (count + 1),) * 2)
    normal, bend, weight = np.zeros((3, ROWS * count, len(matrix)))
    for block, parent in enumerate(parents):
        own = SIZE * block + np.arange(SIZE)
        above = SIZE * parent + np.arange(SIZE)
        both, rows = np.append(above, own), ROWS * block + np.arange(ROWS)
        counts_for = np.repeat([data["chance"][block], 1], SIZE)
        matrix[np.ix_(both, both)] += counts_for[:, None] * data["matrix"][block]
        normal[np.ix_(rows, both)] = data["normal"][block]
        bend[rows, own[PIVOT]] = data["bend"][block]
        weight[np.ix_(rows, above)] = link[block, :, None]
        weight[np.ix_(rows, own)] = 1
    return Conditions(
        matrix=matrix[:variables, :variables],
        log=np.zeros(variables),
        normal=normal[:, :variables],
        bend=bend[:, :variables],
        weight=weight[:, :variables],
    )


def _contradict(rng, data, parents, u):
    """Let a block cap one of its variables, and let a child need 1% to 100% more of it."""
    child = rng.integers(1, len(parents))
    parent, variable = parents[child], PIVOT[1]
    cap = max(u[SIZE * parent + variable], 1)
    data["normal"][parent, 1] = np.arange(2 * SIZE) == SIZE + variable
    data["normal"][child, 1] = -1.0 * (np.arange(2 * SIZE) == variable)
    data["bend"][[parent, child], 1] = 0
    data["limit"][[parent, child], 1] = cap, -cap * (1 + 10 ** rng.uniform(-2, 0))
