"""Seeded random monotone games with a planted equilibrium, and a KKT check in NumPy alone."""

from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.optimize import lsq_linear

import sgadmm_jax as sg


class Cost(eqx.Module):
    player: int = eqx.field(static=True)
    data: dict

    def __call__(self, x, theta):
        d, start = self.data, sum(len(part) for part in x[: self.player])
        own = slice(start, start + len(x[self.player]))
        y = jnp.concatenate(x) / d["unit"] * d["costed"]
        matrix = theta["gain"][0] * d["symmetric"][own] + theta["gain"][1] * d["skew"][own]
        quadratic = y[own] @ (matrix @ y - matrix[:, own] @ y[own] / 2 + theta["offset"][own])
        bent = d["bend"] * theta["gain"][0] * (jnp.cosh(y[own]) + y[own] ** 4 / 4).sum()
        return d["cost_scale"] * (quadratic + bent)


class Rows(eqx.Module):
    data: dict

    def inequalities(self, x, theta):
        y = jnp.concatenate(x) / self.data["unit"]
        rows = theta["normal"] @ y + self.data["curve"] * (y @ y) / 2 - theta["limit"]
        return self.data["row_scale"] * rows

    def equalities(self, x, theta):
        return self.data["plane"] @ (jnp.concatenate(x) / self.data["unit"]) - self.data["level"]


@dataclass
class Planted:
    """`answer` is in the generator's own units, which `data["unit"]` converts to the game's."""

    game: sg.Game
    scenarios: dict
    x0: tuple
    data: dict
    answer: np.ndarray
    box: np.ndarray

    def solve(self, **options):
        return sg.solve(self.game, self.scenarios, self.x0, **options)

    def error(self, x):
        return np.abs(np.concatenate(x) / self.data["unit"] - self.answer).max()

    def residual(self, x, active):
        """The KKT residual with the best multipliers on rows within `active` of binding."""
        d, s = ({k: np.float64(v) for k, v in t.items()} for t in (self.data, self.scenarios))
        y = np.concatenate(x) / d["unit"]
        gradient = _gradient(d, s, y)
        rows = (s["normal"] @ y + d["curve"] * (y @ y) / 2 - s["limit"]).ravel()
        rows = np.concatenate([rows, self.box[0] - y, y - self.box[1]])
        normals = s["normal"].reshape(-1, len(y)) + d["curve"] * y
        normals = np.vstack([normals, -np.eye(len(y)), np.eye(len(y))])[rows > -active]
        normals = np.unique(normals, axis=0)
        columns = np.vstack([normals, d["plane"], np.zeros(len(y))]).T
        least = np.where(np.arange(columns.shape[1]) < len(normals), 0, -np.inf)
        fit = lsq_linear(columns, -gradient, (least, np.inf), method="bvls", tol=1e-14)
        off_plane = np.abs(d["plane"] @ y - d["level"]).max(initial=0)
        return max(np.abs(fit.fun).max() / (1 + np.abs(gradient).max()), rows.max(), off_plane)


def _gradient(d, s, y):
    gain, y = s["gain"].mean(0), y * d["costed"]
    linear = (gain[0] * d["symmetric"] + gain[1] * d["skew"]) @ y + s["offset"].mean(0)
    return d["costed"] * (linear + d["bend"] * gain[0] * (np.sinh(y) + y**3))


def plant(
    seed, sizes=(2, 3), count=50, rows=2, equalities=0, *, binding=2, weak=0, pinned=0,
    condition=10.0, monotone=1.0, rotation=1.0, bend=0.0, curve=0.0, duplicates=False,
    cost_scale=1.0, row_scale=1.0, unit_spread=1.0, costless=0, defined=False, dtype=np.float64,
):  # fmt: skip
    """Only the arguments before the star, and `dtype`, change the compiled program.

    `costless` variables appear in no cost. If `defined`, equalities define as many of those as
    they can, at a price that may be zero. The others appear in no row that has a multiplier.
    """
    rng, n = np.random.default_rng(seed), sum(sizes)
    player = np.repeat(np.arange(len(sizes)), sizes)
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    skew = np.triu(rng.normal(size=(n, n))) * (player[:, None] != player) / np.sqrt(n)
    answer = rng.uniform(-1, 1, n)
    plane = rng.normal(size=(equalities, n)) / np.sqrt(n)
    free = np.random.default_rng([seed, 2]).permutation(n)[: min(costless, n - 1)]
    tied, loose = np.split(free, [equalities * defined])
    plane[:, free] = np.eye(equalities, len(free)) * defined
    d = {
        "costed": 1 - np.isin(np.arange(n), free),
        "symmetric": monotone * (basis * np.geomspace(1, 1 / condition, n)) @ basis.T,
        "skew": rotation * (skew - skew.T),
        "bend": bend,
        "curve": curve / n,
        "plane": plane,
        "level": plane @ answer,
        "cost_scale": cost_scale,
        "row_scale": row_scale,
        "unit": unit_spread ** rng.uniform(-1, 1, n),
    }
    normal = rng.normal(size=(count, rows, n)) / np.sqrt(n)
    # One direction leads away from all rows, so the feasible set has an interior.
    inward = np.linalg.svd(np.vstack([plane, np.zeros(n)]))[2][-1]
    gradients = normal + d["curve"] * answer
    slack, multipliers = rng.uniform(0.01, 1, count * rows), np.zeros(count * rows)
    active = rng.permutation(count * rows)[: binding + weak]
    slack[active] = 0
    multipliers[active[:binding]] = rng.uniform(0.1, 1, len(active[:binding]))
    gradients.reshape(-1, n)[np.ix_(active[:binding], loose)] = 0
    normal = np.where(gradients @ inward[:, None] > 0, -gradients, gradients) - d["curve"] * answer
    limit = normal @ answer + d["curve"] * (answer @ answer) / 2 + slack.reshape(count, rows)
    force = multipliers @ (normal.reshape(-1, n) + d["curve"] * answer)
    prices = rng.normal(size=equalities)
    prices[: len(tied)] = -force[tied]
    force += prices @ plane
    box = np.stack([answer - rng.uniform(0.5, 3, n), answer + rng.uniform(0.5, 3, n)])
    box = np.where(rng.uniform(size=(2, n)) < 0.5, box, np.array([[-np.inf], [np.inf]]))
    for i in [i for i in rng.permutation(n)[:pinned] if i not in free]:
        box[int(inward[i] < 0), i] = answer[i]
        force[i] -= np.sign(inward[i]) * rng.uniform(0.1, 1)
    if duplicates and count > len(active):
        spare = np.setdiff1d(np.arange(count), active // rows)[::2]
        source = rng.choice(np.append(active // rows, 0), len(spare))
        normal[spare], limit[spare] = normal[source], limit[source]
    s = {
        "gain": rng.uniform(0.5, 1.5, (count, 2)),
        "offset": rng.normal(size=(count, n)),
        "normal": normal,
        "limit": limit,
    }
    s["offset"] -= _gradient(d, s, answer) + force
    d, s = ({k: np.asarray(v, dtype) for k, v in t.items()} for t in (d, s))

    def per_player(y):
        return tuple(np.split((y * d["unit"]).astype(dtype), np.cumsum(sizes)[:-1]))

    shared = Rows(d)
    game = sg.Game(
        [Cost(i, d) for i in range(len(sizes))],
        constraints=shared.inequalities,
        equalities=shared.equalities if equalities else None,
        lower=per_player(box[0]),
        upper=per_player(box[1]),
    )
    return Planted(game, s, per_player(rng.choice([0, 2]) * rng.normal(size=n)), d, answer, box)


def random_options(seed, variables):
    """A seeded draw of conditioning, degeneracy, nonlinearity and scaling for `plant`."""
    rng = np.random.default_rng([seed, 1])

    def sometimes(chance, value, otherwise=0):
        return value if rng.uniform() < chance else otherwise

    return {
        "binding": int(rng.integers(0, variables + 1)),
        "weak": sometimes(0.3, int(rng.integers(1, variables // 2 + 2))),
        "pinned": sometimes(0.4, int(rng.integers(1, variables // 3 + 2))),
        "condition": 10 ** rng.uniform(0, 6),
        "monotone": sometimes(0.8, 1.0, 0.0),
        "rotation": sometimes(0.7, 10 ** rng.uniform(-1, 1.5), 0.0),
        "bend": sometimes(0.4, 10 ** rng.uniform(-1, 0.5), 0.0),
        "curve": sometimes(0.4, 10 ** rng.uniform(-1, 0.5), 0.0),
        "duplicates": sometimes(0.2, True, False),
        "cost_scale": sometimes(0.3, 10 ** rng.uniform(-9, 9), 1.0),
        "row_scale": sometimes(0.3, 10 ** rng.uniform(-9, 9), 1.0),
        "unit_spread": sometimes(0.3, 10 ** rng.uniform(0, 4), 1.0),
    }


def wide_options(seed, variables):
    """`random_options`, and often costless variables, no binding row, or linear costs alone."""
    rng, options = np.random.default_rng([seed, 3]), random_options(seed, variables)
    if rng.uniform() < 0.5:
        options |= {
            "costless": int(rng.integers(1, variables // 2 + 2)),
            "defined": rng.uniform() < 0.7,
        }
    if rng.uniform() < 0.15:
        options |= {"binding": 0}
    if rng.uniform() < 0.25:
        options |= {"monotone": 0.0, "rotation": 0.0, "bend": 0.0, "curve": 0.0}
    return options


def noisy(planted, seed):
    """The same game with rounding noise for its zeros, from a start that is all but zero."""
    rng = np.random.default_rng([seed, 4])

    def blurred(values):
        noise = 1e-16 * rng.normal(size=values.shape)
        return values + (values == 0) * noise.astype(values.dtype)

    # In a game with no costs, the noise would be all that there is to play for.
    costs = np.abs(planted.scenarios["offset"].mean(0) * planted.data["costed"]).max() > 1e-6
    for name in ("symmetric", "skew") * bool(costs) + ("plane",):
        planted.data[name][...] = blurred(planted.data[name])
    planted.scenarios["normal"] = blurred(planted.scenarios["normal"])
    tiny = 10 ** rng.uniform(-40, -8)
    planted.x0 = tuple((tiny * rng.normal(size=len(x))).astype(x.dtype) for x in planted.x0)
    return planted
