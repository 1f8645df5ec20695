"""Random crowds with a planted equilibrium, whose members differ in size and in their values.

A member buys two goods. Its cost is a convex quadratic, less logarithms if the crowd is *curved*,
plus a charge that grows with the total. It has a limit of its own, and the totals have caps.
"""

import functools

import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg

from .family import Case, Family, choose_traits, scales
from .reference import LOWER, Conditions, Equilibrium, plant

_MEMBERS, _GOODS = 25, 2
_TRAITS = {
    "sizes": 0.6,
    "values": 0.3,
    "independent": 0.3,
    "start on the bound": 0.3,
    "infeasible": 0.12,
}


def draw(rng, curved):
    traits = choose_traits(rng, _TRAITS)
    while (case := _attempt(rng, traits, curved)) is None:
        pass
    return case


def _attempt(rng, traits, curved):
    """A `Case` with these traits, or `None` if this draw is ill-conditioned."""
    size = scales(rng, _MEMBERS) if "sizes" in traits else np.ones(_MEMBERS)
    value = scales(rng, _MEMBERS) if "values" in traits else np.ones(_MEMBERS)
    worth, share = size * value, size / size.sum()
    root = rng.normal(size=(_MEMBERS, _GOODS, _GOODS))
    matrix = worth[:, None, None] * (root @ root.transpose(0, 2, 1) / 2 + 0.5 * np.eye(_GOODS))
    congestion = worth * rng.uniform(0, 1) * ("independent" not in traits)
    normal = np.c_[rng.choice([-2, 2], _MEMBERS), 0.3 * rng.normal(size=_MEMBERS)]

    # The variables go member by member. The rows are the members' own, and then the caps.
    goods, members = np.eye(_GOODS), np.eye(_MEMBERS)
    whole = np.kron(congestion[:, None] * (share + np.diag(share)), goods)
    whole += np.einsum("ab,aij->aibj", members, matrix).reshape(whole.shape)
    rows = np.vstack([(members[:, :, None] * normal).reshape(_MEMBERS, -1), np.kron(share, goods)])
    force, unit = np.abs(whole).sum(1), np.repeat(size, _GOODS)

    binds = rng.random(_MEMBERS) < 0.3
    held = ((rng.random((_MEMBERS, _GOODS)) < 0.25) & ~np.c_[binds, 0 * binds].astype(bool)).ravel()
    # One price suits all members only if they value the goods alike.
    is_capped = (rng.random(_GOODS) < 0.6) & ("values" not in traits)
    price = np.append(binds * force[::_GOODS], is_capped * size.sum())
    price *= rng.uniform(0.05, 0.5, len(price))
    point = Equilibrium(
        u=np.where(held, LOWER / unit, rng.uniform(0.3, 3, len(unit))),
        bound_force=held * force * rng.uniform(0.05, 0.5, len(unit)),
        price=price,
        slack=(price == 0) * rng.uniform(0.1, 2, len(price)),
    )
    log = curved * ~held * force * rng.uniform(0.05, 0.5, len(unit))
    conditions = Conditions(
        matrix=whole, log=log, normal=rows, bend=0 * rows, weight=np.ones_like(rows)
    )
    if (planted := plant(rng, conditions, point)) is None:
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
    if "infeasible" not in traits:
        return Case(
            data=data,
            start=start,
            answer=unit * point.u,
            derivative=unit * planted.derivative,
            unit=unit,
            traits=traits,
        )
    # Every member needs some of the first good, and the cap is 1% to 50% short of their sum.
    needs = rng.uniform(0.3, 3, _MEMBERS)
    member["normal"], member["limit"] = np.tile([-1.0, 0], (_MEMBERS, 1)), -needs
    data["cap"][0] = share @ needs * (1 - 10 ** rng.uniform(-2, -0.3))
    return Case.infeasible(data=data, start=start, unit=unit, traits=traits)


def solve(curved, data, start, parameter, **options):
    whole_size = data["member"]["size"].sum()

    def cost(own, total, member, _):
        u, offset = own / member["size"], member["offset"] + parameter * member["push"]
        charge = member["congestion"] * total / whole_size
        utility = member["log"] @ jnp.log(u) if curved else 0
        return u @ (member["matrix"] @ u / 2 + offset + charge) - utility

    def own_limit(own, member):
        limit = member["limit"] + parameter * member["shift"]
        return member["normal"] @ own - member["size"] * limit

    def caps(total, _):
        return total - whole_size * (data["cap"] + parameter * data["shift"])

    game = sg.AggregativeGame(cost, data["member"], caps, own_limit, lower=LOWER)
    solution = sg.solve(game, None, jnp.full(_GOODS, start), **options)
    return solution, solution.x.ravel()


FAMILIES = {
    f"{name} crowd": Family(
        functools.partial(draw, curved=curved), functools.partial(solve, curved)
    )
    for name, curved in (("affine", False), ("curved", True))
}
