"""Seeded random monotone games with a planted equilibrium, and a KKT check in NumPy alone.

To *plant* an equilibrium is to choose it first, with its multipliers, and then to set the costs'
offsets and the constraints' limits so that it meets the KKT conditions. All of a game's numbers are
arrays, so games of the same sizes share one compile. Tests and the benchmark `planted` use them.

The game is stated in *natural* variables z, and the solver sees x = unit * z. It is

    pseudogradient:  cost_scale (matrix z + offset + bend gain[0] (sinh z + z^3))
    inequalities:    row_scale (normal z + curve |z|^2 / 2 - limit) <= 0
    equalities:      plane z = level

with matrix = gain[0] symmetric + gain[1] skew. The "gain", "offset", "normal" and "limit" differ
between scenarios, and the other arrays are the game's `data`. A variable whose "costed" is zero is
left out of every cost.
"""

from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.optimize import lsq_linear

import sgadmm_jax as sg


class Cost(eqx.Module):
    """A player's cost, whose gradient in its own variables is its part of the pseudogradient."""

    player: int = eqx.field(static=True)
    data: dict

    def __call__(self, x, theta):
        data = self.data
        start = sum(len(part) for part in x[: self.player])
        mine = slice(start, start + len(x[self.player]))
        z = jnp.concatenate(x) / data["unit"] * data["costed"]
        symmetric = theta["gain"][0] * data["symmetric"][mine]
        matrix = symmetric + theta["gain"][1] * data["skew"][mine]
        quadratic = z[mine] @ (matrix @ z - matrix[:, mine] @ z[mine] / 2 + theta["offset"][mine])
        nonlinear = data["bend"] * theta["gain"][0] * (jnp.cosh(z[mine]) + z[mine] ** 4 / 4).sum()
        return data["cost_scale"] * (quadratic + nonlinear)


class Constraints(eqx.Module):
    """The constraints, which all players share."""

    data: dict

    def inequalities(self, x, theta):
        z = jnp.concatenate(x) / self.data["unit"]
        values = theta["normal"] @ z + self.data["curve"] * (z @ z) / 2 - theta["limit"]
        return self.data["row_scale"] * values

    def equalities(self, x, theta):
        return self.data["plane"] @ (jnp.concatenate(x) / self.data["unit"]) - self.data["level"]


@dataclass
class Planted:
    """A game, with what is known about it.

    Attributes:
        game: The game.
        scenarios: Its scenarios.
        x0: Its start.
        data: The numbers that are the same in all scenarios.
        answer: An equilibrium, in natural variables.
        box: The lower and the upper bounds, in natural variables.
    """

    game: sg.Game
    scenarios: dict
    x0: tuple
    data: dict
    answer: np.ndarray
    box: np.ndarray

    def solve(self, **options):
        return sg.solve(self.game, self.scenarios, self.x0, **options)

    def error(self, x):
        """The largest distance from the planted answer, in natural variables."""
        return np.abs(np.concatenate(x) / self.data["unit"] - self.answer).max()

    def residual(self, x, active):
        """The KKT residual, with the best multipliers on constraints within `active` of binding."""
        data = _as_dtype(self.data, np.float64)
        scenarios = _as_dtype(self.scenarios, np.float64)
        z = np.concatenate(x) / data["unit"]
        n = len(z)
        gradient = _mean_pseudogradient(data, scenarios, z)

        values = scenarios["normal"] @ z + data["curve"] * (z @ z) / 2 - scenarios["limit"]
        values = np.concatenate([values.ravel(), self.box[0] - z, z - self.box[1]])
        jacobian = scenarios["normal"].reshape(-1, n) + data["curve"] * z
        jacobian = np.vstack([jacobian, -np.eye(n), np.eye(n)])
        binding = np.unique(jacobian[values > -active], axis=0)

        # An equality's multiplier has either sign. The zeros keep the matrix from being empty.
        columns = np.vstack([binding, data["plane"], np.zeros(n)]).T
        least = np.where(np.arange(columns.shape[1]) < len(binding), 0, -np.inf)
        fit = lsq_linear(columns, -gradient, (least, np.inf), method="bvls", tol=1e-14)
        stationarity = np.abs(fit.fun).max() / (1 + np.abs(gradient).max())
        off_plane = np.abs(data["plane"] @ z - data["level"]).max(initial=0)
        return max(stationarity, values.max(), off_plane)


def _as_dtype(arrays, dtype):
    return {name: np.asarray(array, dtype) for name, array in arrays.items()}


def _mean_pseudogradient(data, scenarios, z):
    """The mean pseudogradient in natural variables, without the `cost_scale`."""
    gain = scenarios["gain"].mean(0)
    z = z * data["costed"]
    matrix = gain[0] * data["symmetric"] + gain[1] * data["skew"]
    affine = matrix @ z + scenarios["offset"].mean(0)
    return data["costed"] * (affine + data["bend"] * gain[0] * (np.sinh(z) + z**3))


def plant(
    seed,
    sizes=(2, 3),
    count=50,
    inequalities=2,
    equalities=0,
    *,
    binding=2,
    weak=0,
    pinned=0,
    condition=10.0,
    monotone=1.0,
    rotation=1.0,
    bend=0.0,
    curve=0.0,
    duplicates=False,
    cost_scale=1.0,
    row_scale=1.0,
    unit_spread=1.0,
    costless=0,
    defined=False,
    dtype=np.float64,
):
    """A `Planted` game. Only the four sizes and `dtype` change the compiled program.

    Args:
        seed: The seed of all draws.
        sizes: Each player's number of variables.
        count: The number of scenarios.
        inequalities: Their number in each scenario.
        equalities: Their number. They are the same in all scenarios.
        binding: How many inequalities, of all scenarios, have a positive multiplier.
        weak: How many more hold with equality, but have no multiplier.
        pinned: The most variables that are held by a bound.
        condition: The condition number of the matrix's symmetric part.
        monotone: The size of that part. At zero, the game may have many equilibria.
        rotation: The size of the skew part, which leaves the game with no potential.
        bend: The size of the costs' terms that are not quadratic.
        curve: The size of the inequalities' quadratic term.
        duplicates: Whether to fill half of the scenarios that do not bind with copies of the
            others' constraints.
        cost_scale: A factor on all costs.
        row_scale: A factor on all inequalities.
        unit_spread: Each variable's unit is between this and its inverse.
        costless: How many variables appear in no cost.
        defined: Whether the equalities define as many of those as they can, with a multiplier that
            may be zero. The others appear in no constraint that has a multiplier.
        dtype: The type of the game's arrays.
    """
    rng = np.random.default_rng(seed)
    n = sum(sizes)
    player = np.repeat(np.arange(len(sizes)), sizes)

    # Draw the answer, and the numbers that all scenarios share.
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    skew = np.triu(rng.normal(size=(n, n))) * (player[:, None] != player) / np.sqrt(n)
    answer = rng.uniform(-1, 1, n)
    plane = rng.normal(size=(equalities, n)) / np.sqrt(n)
    without_cost = np.random.default_rng([seed, 2]).permutation(n)[: min(costless, n - 1)]
    with_definition, without_definition = np.split(without_cost, [equalities * defined])
    plane[:, without_cost] = np.eye(equalities, len(without_cost)) * defined
    data = {
        "costed": 1 - np.isin(np.arange(n), without_cost),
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

    # Draw the inequalities' gradients at the answer, and choose which of them bind.
    gradient_of_square = data["curve"] * answer
    gradients = rng.normal(size=(count, inequalities, n)) / np.sqrt(n) + gradient_of_square
    slack = rng.uniform(0.01, 1, count * inequalities)
    tight = rng.permutation(count * inequalities)[: binding + weak]
    slack[tight] = 0
    with_multiplier = tight[:binding]
    multipliers = np.zeros(count * inequalities)
    multipliers[with_multiplier] = rng.uniform(0.1, 1, len(with_multiplier))
    gradients.reshape(-1, n)[np.ix_(with_multiplier, without_definition)] = 0
    # One direction leads away from all constraints, so the feasible set has an interior.
    inward = np.linalg.svd(np.vstack([plane, np.zeros(n)]))[2][-1]
    normal = np.where(gradients @ inward[:, None] > 0, -gradients, gradients) - gradient_of_square
    limit = normal @ answer + data["curve"] * (answer @ answer) / 2
    limit += slack.reshape(count, inequalities)

    # Add up what the multipliers of the inequalities, equalities and bounds give to stationarity.
    multiplier_term = multipliers @ (normal.reshape(-1, n) + gradient_of_square)
    equality_multipliers = rng.normal(size=equalities)
    equality_multipliers[: len(with_definition)] = -multiplier_term[with_definition]
    multiplier_term += equality_multipliers @ plane
    box = np.stack([answer - rng.uniform(0.5, 3, n), answer + rng.uniform(0.5, 3, n)])
    box = np.where(rng.uniform(size=(2, n)) < 0.5, box, np.array([[-np.inf], [np.inf]]))
    for i in rng.permutation(n)[:pinned]:
        if i not in without_cost:
            box[int(inward[i] < 0), i] = answer[i]
            multiplier_term[i] -= np.sign(inward[i]) * rng.uniform(0.1, 1)

    if duplicates and count > len(tight):
        tight_scenarios = tight // inequalities
        copies = np.setdiff1d(np.arange(count), tight_scenarios)[::2]
        originals = rng.choice(np.append(tight_scenarios, 0), len(copies))
        normal[copies] = normal[originals]
        limit[copies] = limit[originals]

    # Shift the offsets so that the answer is stationary.
    scenarios = {
        "gain": rng.uniform(0.5, 1.5, (count, 2)),
        "offset": rng.normal(size=(count, n)),
        "normal": normal,
        "limit": limit,
    }
    scenarios["offset"] -= _mean_pseudogradient(data, scenarios, answer) + multiplier_term
    start = rng.choice([0, 2]) * rng.normal(size=n)
    data = _as_dtype(data, dtype)

    def as_decisions(z):
        return tuple(np.split((z * data["unit"]).astype(dtype), np.cumsum(sizes)[:-1]))

    constraints = Constraints(data)
    game = sg.Game(
        [Cost(player=i, data=data) for i in range(len(sizes))],
        constraints=constraints.inequalities,
        equalities=constraints.equalities if equalities else None,
        lower=as_decisions(box[0]),
        upper=as_decisions(box[1]),
    )
    return Planted(
        game=game,
        scenarios=_as_dtype(scenarios, dtype),
        x0=as_decisions(start),
        data=data,
        answer=answer,
        box=box,
    )


def random_options(seed, variables):
    """A seeded draw of conditioning, degeneracy, nonlinearity and scaling for `plant`."""
    rng = np.random.default_rng([seed, 1])

    def sometimes(chance, value, otherwise=0):
        """The caller draws the value in any case, so no later draw depends on this choice."""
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
    """`random_options`, and often costless variables, nothing binding, or a linear programme."""
    rng = np.random.default_rng([seed, 3])
    options = random_options(seed, variables)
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
    """Change the game in place, to have rounding noise for its zeros and a start near zero."""
    rng = np.random.default_rng([seed, 4])

    def blurred(values):
        noise = 1e-16 * rng.normal(size=values.shape)
        return values + (values == 0) * noise.astype(values.dtype)

    # In a game with no costs, the noise would be all that there is to play for.
    has_costs = np.abs(planted.scenarios["offset"].mean(0) * planted.data["costed"]).max() > 1e-6
    names = ("symmetric", "skew", "plane") if has_costs else ("plane",)
    for name in names:
        planted.data[name][...] = blurred(planted.data[name])
    planted.scenarios["normal"] = blurred(planted.scenarios["normal"])
    tiny = 10 ** rng.uniform(-40, -8)
    planted.x0 = tuple((tiny * rng.normal(size=len(x))).astype(x.dtype) for x in planted.x0)
    return planted
