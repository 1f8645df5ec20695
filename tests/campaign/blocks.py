"""Random games on a tree of blocks, with a planted equilibrium. `forms` hands them to the solver.

Two players have two variables each in every block. A block's costs are quadratic in its parent's
variables and its own, with a skew part so that there is no potential. It has one equality and then
two inequalities. A *curved* game adds logarithms to the costs, and squares to the inequalities. A
tree is given by each block's parent, which is -1 for the root.

A case's data has these arrays, each with a leading axis of blocks. An axis of length 2 SIZE has the
parent's variables and then the block's own. `reference` has the equations.

    chance                The block's probability, given its parent.
    unit                  Each variable's unit. A variable divided by it is *natural*.
    matrix, offset, log   The coefficients of the pseudogradient.
    normal, bend, limit   The coefficients of the constraints.
    row unit              A factor on each constraint.
    push, shift           The derivatives of the offset and of the limits in the parameter.
"""

import numpy as np

from .family import Case, choose_traits, scales
from .reference import LOWER, Conditions, Equilibrium, plant

SIZE = 4  # The variables of one block.
CONSTRAINTS = 3
PLAYER = np.array([0, 0, 1, 1])  # Who decides each variable.
PIVOT = np.array([0, 2, 1])  # The variable that each constraint mostly depends on.
_IS_EQUALITY = np.arange(CONSTRAINTS) == 0
_HELD_BACK = 3  # The parent's variable that one child's last constraint may hold back.

# The probability of each trait.
_TRAITS = {
    "block units": 0.35,  # The units differ widely between blocks,
    "variable units": 0.2,  # or else between the variables of a block.
    "block costs": 0.35,  # The costs differ widely between blocks.
    "player costs": 0.2,  # They differ widely between the players.
    "row units": 0.25,  # The constraints differ widely in scale.
    "discounted": 0.2,  # The costs shrink with depth.
    "rare": 0.35,  # Some blocks have a tiny probability.
    "impossible": 0.2,  # Some blocks have none.
    "holding": 0.4,  # A child has a binding constraint that only its parent can meet.
    "start on the bound": 0.3,
    "infeasible": 0.12,
}


def draw(rng, parents, *, curved, children_decide=True, may_be_impossible=True):
    """A `Case` on this tree. Unless `children_decide`, the root alone has variables."""
    chances = _TRAITS | ({} if may_be_impossible else {"impossible": 0})
    traits = choose_traits(rng, chances)
    while True:
        case = _try_to_draw(rng, parents, traits, curved, children_decide)
        if case is not None:
            return case


def _try_to_draw(rng, parents, traits, curved, children_decide):
    """A `Case` with these traits, or `None` if this draw cannot have them or is ill-conditioned."""
    count = len(parents)
    decides = np.full(count, children_decide) | (parents < 0)
    data = _coefficients(rng, parents, traits, curved)
    data["normal"][~decides, 0] = 0  # Equalities in every scenario would leave x no room.

    # Choose what binds. A binding constraint leaves its pivot free, so they are independent.
    binds = ((rng.random((count, CONSTRAINTS)) < 0.5) | _IS_EQUALITY) & decides[:, None]
    is_on_bound = rng.random((count, SIZE)) < 0.3
    is_on_bound[:, PIVOT] &= ~binds
    pivot = SIZE * np.arange(count)[:, None] + PIVOT  # Among the variables of all blocks.
    weight_on_parent = np.repeat(data["chance"][:, None], CONSTRAINTS, 1)  # Of each multiplier.
    if "holding" in traits:
        child = rng.integers(1, count)
        parent = parents[child]
        if not decides[parent]:
            return None
        data["normal"][child, -1] = np.arange(2 * SIZE) == _HELD_BACK
        data["bend"][child, -1] = 0
        binds[child, -1] = True
        weight_on_parent[child, -1] = 1
        pivot[child, -1] = SIZE * parent + _HELD_BACK
        is_on_bound[parent, _HELD_BACK] = False

    # Choose the point and its multipliers, and find the numbers that make it the answer.
    n = SIZE * decides.sum()
    conditions = _assemble(data, parents, weight_on_parent, n)
    term_size = np.abs(conditions.matrix).sum(1)  # Of each variable's stationarity.
    is_on_bound = is_on_bound.ravel()[:n]
    unit = data["unit"][:, SIZE:].ravel()[:n]
    has_log = curved & ~is_on_bound & (rng.random(n) < 0.6)
    conditions = conditions._replace(log=has_log * term_size * rng.uniform(0.05, 0.5, n))
    dual_scale = np.take(term_size, pivot, mode="clip")
    multipliers = binds * dual_scale * rng.uniform(0.05, 0.5, binds.shape)
    multipliers[:, 0] *= rng.choice([-1, 1], count)
    point = Equilibrium(
        u=np.where(is_on_bound, LOWER / unit, rng.uniform(0.3, 3, n)),
        bound_duals=is_on_bound * term_size * rng.uniform(0.05, 0.5, n),
        multipliers=multipliers.ravel(),
        slack=(~binds * ~_IS_EQUALITY * rng.uniform(0.1, 2, binds.shape)).ravel(),
    )
    planted = plant(rng, conditions, point)
    if planted is None:
        return None

    def by_block(values):
        """Blocks with nothing to decide get zeros."""
        return np.pad(values, (0, SIZE * count - n)).reshape(count, SIZE)

    data["offset"] = by_block(planted.offset)
    data["push"] = by_block(planted.push)
    data["log"] = by_block(conditions.log)
    data["limit"] = planted.limit.reshape(count, CONSTRAINTS)
    data["shift"] = planted.shift.reshape(count, CONSTRAINTS) * binds
    start = LOWER if "start on the bound" in traits else 1.0
    if "infeasible" in traits:
        _make_infeasible(rng, data, parents, point.u)
        return Case.infeasible(data=data, start=start, unit=unit, traits=traits)
    return Case(
        data=data,
        start=start,
        answer=unit * point.u,
        derivative=unit * planted.derivative,
        unit=unit,
        traits=traits,
    )


def _coefficients(rng, parents, traits, curved):
    """The part of the data that is drawn before the equilibrium is."""
    count = len(parents)
    chance = _chances(rng, parents, traits)
    unit = np.ones((count, SIZE))
    if "block units" in traits:
        unit *= scales(rng, (count, 1))
    elif "variable units" in traits:
        unit *= scales(rng, SIZE)
    shape = (count, CONSTRAINTS)
    return {
        "chance": chance,
        "unit": np.hstack([unit[parents], unit]),
        "matrix": _matrices(rng, _cost_scales(rng, parents, chance, traits)),
        "normal": _linear_coefficients(rng, count, by_player="player costs" in traits),
        "bend": curved * rng.uniform(0, 0.1, shape) * ~_IS_EQUALITY,
        "row unit": scales(rng, shape) if "row units" in traits else np.ones(shape),
    }


def _chances(rng, parents, traits):
    """Each block's probability, given its parent. The first child of a block is never rare."""
    chance = rng.uniform(0.5, 1, len(parents))
    has_older_sibling = np.ones(len(parents), bool)
    has_older_sibling[np.unique(parents, return_index=True)[1]] = False
    if "rare" in traits:
        is_rare = has_older_sibling & (rng.random(len(parents)) < 0.4)
        chance *= np.where(is_rare, 10 ** rng.uniform(-6, -1, len(parents)), 1)
    if "impossible" in traits:
        chance *= ~(has_older_sibling & (rng.random(len(parents)) < 0.3))
    return chance / np.bincount(parents + 1, chance)[parents + 1]


def _cost_scales(rng, parents, chance, traits):
    """The scale of each player's cost in each block."""
    scale = scales(rng, len(parents)) if "block costs" in traits else np.ones(len(parents))
    if "discounted" in traits and "block costs" not in traits:
        depth = np.zeros(len(parents))
        for block in range(1, len(parents)):
            depth[block] = depth[parents[block]] + 1
        scale *= 10 ** (-rng.uniform(1, 6) * depth / depth.max())
    # A block's scale must be at least each child's, times its chance. Otherwise the children's
    # multipliers would drown the costs of the block's own parent.
    for block in range(len(parents) - 1, 0, -1):
        if parents[block] > 0:
            scale[parents[block]] = max(scale[parents[block]], chance[block] * scale[block])
    return scale[:, None] * (scales(rng, 2) if "player costs" in traits else np.ones(2))


def _matrices(rng, cost_scale):
    """The Jacobians of the blocks' pseudogradients. Each is monotone before it is scaled."""
    player = np.tile(PLAYER, 2)
    root, skew = rng.normal(size=(2, len(cost_scale), 2 * SIZE, 2 * SIZE))
    skew = (skew - skew.mT) * (player[:, None] != player) * rng.uniform(0, 0.5)
    matrices = root @ root.mT / (2 * SIZE) + 0.5 * np.eye(2 * SIZE) + skew
    return cost_scale[:, player, None] * matrices


def _linear_coefficients(rng, count, by_player):
    """The constraints' linear coefficients, which are large at their pivots.

    If the players' costs differ in scale, a multiplier can suit only one of them. So `by_player`
    keeps each constraint to the variables of the player who has its pivot.
    """
    normal = 0.3 * rng.normal(size=(count, CONSTRAINTS, 2 * SIZE))
    normal[:, np.arange(CONSTRAINTS), SIZE + PIVOT] = rng.choice([-2, 2], (count, CONSTRAINTS))
    return normal * (PLAYER[PIVOT, None] == np.tile(PLAYER, 2)) if by_player else normal


def _assemble(data, parents, weight_on_parent, n):
    """The `Conditions` of all blocks, in the first n variables, and with no logarithms yet.

    Each block's equations are conditional on reaching it. So its terms enter its parent's equations
    times its chance.
    """
    count = len(parents)
    # The root's parent is a block of zeros past the end, which is then cut off.
    matrix = np.zeros((SIZE * (count + 1),) * 2)
    normal, bend, weight = np.zeros((3, CONSTRAINTS * count, len(matrix)))
    for block, parent in enumerate(parents):
        of_block = SIZE * block + np.arange(SIZE)
        of_parent = SIZE * parent + np.arange(SIZE)
        both = np.append(of_parent, of_block)
        constraints = CONSTRAINTS * block + np.arange(CONSTRAINTS)
        equation_weights = np.repeat([data["chance"][block], 1], SIZE)
        matrix[np.ix_(both, both)] += equation_weights[:, None] * data["matrix"][block]
        normal[np.ix_(constraints, both)] = data["normal"][block]
        bend[constraints, of_block[PIVOT]] = data["bend"][block]
        weight[np.ix_(constraints, of_parent)] = weight_on_parent[block, :, None]
        weight[np.ix_(constraints, of_block)] = 1
    return Conditions(
        matrix=matrix[:n, :n],
        log=np.zeros(n),
        normal=normal[:, :n],
        bend=bend[:, :n],
        weight=weight[:, :n],
    )


def _make_infeasible(rng, data, parents, u):
    """Let a block cap one of its variables, and let a child need 1% to 100% more of it."""
    child = rng.integers(1, len(parents))
    parent = parents[child]
    variable = PIVOT[1]
    cap = max(u[SIZE * parent + variable], 1)
    need = cap * (1 + 10 ** rng.uniform(-2, 0))
    data["normal"][parent, 1] = np.arange(2 * SIZE) == SIZE + variable
    data["normal"][child, 1] = -1.0 * (np.arange(2 * SIZE) == variable)
    data["bend"][[parent, child], 1] = 0
    data["limit"][parent, 1] = cap
    data["limit"][child, 1] = -need
