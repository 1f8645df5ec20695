"""Random aggregative games with a planted equilibrium, whose members differ in size and in values.

A member buys two goods, and its *natural* variables are what it buys divided by its size. Its cost
is a convex quadratic, less logarithms if the game is *curved*, plus a charge for congestion that
grows with the total. It has a constraint of its own, and the totals have caps. `reference` has the
equations, and the meaning of the data's names. The families call such a game a "crowd".
"""

import functools

import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg

from .family import Case, Family, choose_traits, scales
from .reference import LOWER, Conditions, Equilibrium, plant

_MEMBERS = 25
_GOODS = 2
# The probability of each trait.
_TRAITS = {
    "sizes": 0.6,  # The members differ widely in size.
    "values": 0.3,  # They differ widely in what a unit of the goods means to their costs.
    "independent": 0.3,  # There is no charge for congestion.
    "start on the bound": 0.3,
    "infeasible": 0.12,
}


def draw(rng, curved):
    """A `Case` with random traits."""
    traits = choose_traits(rng, _TRAITS)
    while True:
        case = _try_to_draw(rng, traits, curved)
        if case is not None:
            return case


def _try_to_draw(rng, traits, curved):
    """A `Case` with these traits, or `None` if this draw is ill-conditioned."""
    size = scales(rng, _MEMBERS) if "sizes" in traits else np.ones(_MEMBERS)
    value = scales(rng, _MEMBERS) if "values" in traits else np.ones(_MEMBERS)
    cost_scale = size * value
    relative_size = size / size.sum()
    unit = np.repeat(size, _GOODS)
    root = rng.normal(size=(_MEMBERS, _GOODS, _GOODS))
    matrix = cost_scale[:, None, None] * (root @ root.mT / 2 + 0.5 * np.eye(_GOODS))
    congestion = cost_scale * rng.uniform(0, 1) * ("independent" not in traits)
    normal = np.c_[rng.choice([-2, 2], _MEMBERS), 0.3 * rng.normal(size=_MEMBERS)]
    conditions = _assemble(matrix, congestion, normal, relative_size)
    term_size = np.abs(conditions.matrix).sum(1)  # Of each variable's stationarity.

    # Choose what binds. A member whose constraint binds has its first good off the bound.
    binds = rng.random(_MEMBERS) < 0.3
    is_on_bound = rng.random((_MEMBERS, _GOODS)) < 0.25
    is_on_bound[:, 0] &= ~binds
    is_on_bound = is_on_bound.ravel()
    # One multiplier on a cap suits all members only if they value the goods alike.
    is_capped = (rng.random(_GOODS) < 0.6) & ("values" not in traits)

    # Choose the point and its multipliers, and find the numbers that make it the answer.
    multipliers = np.append(binds * term_size[::_GOODS], is_capped * size.sum())
    multipliers *= rng.uniform(0.05, 0.5, len(multipliers))
    point = Equilibrium(
        u=np.where(is_on_bound, LOWER / unit, rng.uniform(0.3, 3, len(unit))),
        bound_duals=is_on_bound * term_size * rng.uniform(0.05, 0.5, len(unit)),
        multipliers=multipliers,
        slack=(multipliers == 0) * rng.uniform(0.1, 2, len(multipliers)),
    )
    log = curved * ~is_on_bound * term_size * rng.uniform(0.05, 0.5, len(unit))
    planted = plant(rng, conditions._replace(log=log), point)
    if planted is None:
        return None

    member = {
        "size": size,
        "matrix": matrix,
        "congestion": congestion,
        "normal": normal,
        "log": log.reshape(_MEMBERS, _GOODS),
        "offset": planted.offset.reshape(_MEMBERS, _GOODS),
        "push": planted.push.reshape(_MEMBERS, _GOODS),
        "limit": planted.limit[:_MEMBERS],
        "shift": planted.shift[:_MEMBERS],
    }
    data = {"member": member, "cap": planted.limit[_MEMBERS:], "shift": planted.shift[_MEMBERS:]}
    start = LOWER if "start on the bound" in traits else 1.0
    if "infeasible" in traits:
        # Every member needs some of the first good, and the cap is 1% to 50% short of their sum.
        needs = rng.uniform(0.3, 3, _MEMBERS)
        member["normal"] = np.tile([-1.0, 0], (_MEMBERS, 1))
        member["limit"] = -needs
        data["cap"][0] = relative_size @ needs * (1 - 10 ** rng.uniform(-2, -0.3))
        return Case.infeasible(data=data, start=start, unit=unit, traits=traits)
    return Case(
        data=data,
        start=start,
        answer=unit * point.u,
        derivative=unit * planted.derivative,
        unit=unit,
        traits=traits,
    )


def _assemble(matrix, congestion, normal, relative_size):
    """The `Conditions` of all members, with no logarithms yet.

    The variables go member by member. The members' constraints come first, and then the caps.
    """
    goods = np.eye(_GOODS)
    members = np.eye(_MEMBERS)
    whole_matrix = np.kron(congestion[:, None] * (relative_size + np.diag(relative_size)), goods)
    whole_matrix += np.einsum("ab,aij->aibj", members, matrix).reshape(whole_matrix.shape)
    of_members = (members[:, :, None] * normal).reshape(_MEMBERS, -1)
    jacobian = np.vstack([of_members, np.kron(relative_size, goods)])
    return Conditions(
        matrix=whole_matrix,
        log=np.zeros(len(whole_matrix)),
        normal=jacobian,
        bend=np.zeros_like(jacobian),
        weight=np.ones_like(jacobian),
    )


def solve(curved, data, start, parameter, **options):
    """The solution of a `Case`'s game at this value of the parameter, and its flat decisions."""
    total_size = data["member"]["size"].sum()

    def cost(bought, total, member, _):
        u = bought / member["size"]
        offset = member["offset"] + parameter * member["push"]
        charge = member["congestion"] * total / total_size
        utility = member["log"] @ jnp.log(u) if curved else 0
        return u @ (member["matrix"] @ u / 2 + offset + charge) - utility

    def member_constraint(bought, member):
        limit = member["limit"] + parameter * member["shift"]
        return member["normal"] @ bought - member["size"] * limit

    def caps(total, _):
        return total - total_size * (data["cap"] + parameter * data["shift"])

    game = sg.AggregativeGame(
        cost, data["member"], constraints=caps, member_constraints=member_constraint, lower=LOWER
    )
    solution = sg.solve(game, None, jnp.full(_GOODS, start), **options)
    return solution, solution.x.ravel()


FAMILIES = {
    f"{name} crowd": Family(
        draw=functools.partial(draw, curved=curved), solve=functools.partial(solve, curved)
    )
    for name, curved in (("affine", False), ("curved", True))
}
