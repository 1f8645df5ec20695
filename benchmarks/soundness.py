"""The cases that count how often an answer or a bound is wrong, and check the paper's Theorem 1.

Each is run by the suite of the same name.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg
from tests.planted import noisy, plant, wide_options

from .verdicts import Check, tally_checks

_FIRST_SEED = 10**7  # The tests use seeds from zero.
_LARGEST_RESIDUAL = {"float64": 1e-6, "float32": 1e-3}  # 100 times the default tolerance.

# The game of `bounds`. At x = 0 a player's cost is (2 + theta)^2, for a theta uniform in [0, 1].
_PLAYERS = 3
_LARGEST_COST = 9
_MEAN_COST = 19 / 3

_PAPER_RHO = 5


def planted(shape, precision, games):
    """Solve random games with a planted equilibrium, with no fallback, and count the statuses.

    `shape` has the sizes that `plant` takes after its seed. A quarter of the games have rounding
    noise for their zeros. A `SOLVED` is false if the residual in NumPy is too large.
    """
    warnings.simplefilter("ignore", sg.SolveWarning)
    jax.config.update("jax_enable_x64", precision == "float64")
    limit = _LARGEST_RESIDUAL[precision]
    variables = sum(shape[0])
    checks = []
    for seed in range(_FIRST_SEED, _FIRST_SEED + games):
        game = plant(seed, *shape, dtype=np.dtype(precision), **wide_options(seed, variables))
        if seed % 4 == 0:
            game = noisy(game, seed)
        solution = game.solve(method=sg.Newton(fallback=False))
        residual = game.residual(solution.x, active=limit)
        checks.append(Check(seed=seed, status=solution.status_name, error=residual))
    return tally_checks(checks, limit)


def bounds(repetitions, epsilon=0.1, beta=0.05, discard=5):
    """How often each of the package's bounds fails, on a game whose true risk is known.

    Each of three players goes as high as its own cap allows, and the caps are uniform in [0, 1]. So
    the *risk*, which is the probability that x violates a new scenario, is 1 - prod(1 - x).
    """
    costs = [lambda x, theta, i=i: (x[i] - 2 - theta[i]) ** 2 for i in range(_PLAYERS)]
    game = sg.Game(costs, lambda x, theta: jnp.stack(x) - theta)
    x0 = (0.0,) * _PLAYERS
    sample_keys, fresh_keys = jax.random.split(jax.random.key(0), (2, repetitions))

    def sampler(key, count):
        return jax.random.uniform(key, (count, _PLAYERS))

    def certify_all(discard):
        """The certificates of all repetitions, and the true risk of each answer."""
        options = {"epsilon": epsilon, "beta": beta, "discard": discard}
        batch = jax.vmap(lambda key: sg.certify(game, sampler, x0, key=key, **options))(sample_keys)
        if not batch.valid.all():
            raise RuntimeError("A repetition got no certificate.")
        return batch, 1 - np.prod(1 - np.array(batch.solution.x), axis=0)

    certified, risk = certify_all(0)
    discarding, risk_if_discarding = certify_all(discard)
    samples = np.asarray(certified.scenarios)
    count = samples.shape[1]
    count_if_discarding = discarding.scenarios.shape[1]

    solutions = jax.device_get(certified.solution)
    intervals = [
        sg.assess_risk(game, sample, jax.tree.map(lambda a, k=k: a[k], solutions), beta=beta)
        for k, sample in enumerate(samples)
    ]
    low, high = np.array([interval[:2] for interval in intervals]).T

    validate_all = jax.vmap(lambda key, x: sg.validate(game, sampler(key, 1000), x, beta=beta))
    validated = validate_all(fresh_keys, certified.solution.x)

    # The bound on the costs holds at a fixed x, here zero. At this accuracy it is exactly beta.
    accuracy = 2 * _LARGEST_COST * np.sqrt(np.log(2 * _PLAYERS / beta) / count)
    failure = sg.guarantees.objective_failure(
        count, players=_PLAYERS, accuracy=accuracy, cost_bound=_LARGEST_COST
    )
    assert np.isclose(failure, beta)
    cost_error = np.abs(((2 + samples) ** 2).mean(1) - _MEAN_COST).max(1)

    rows = {
        f"`certify`, S = {count}": _summarise(risk, high=epsilon),
        f"`certify`, {discard} of {count_if_discarding} discarded": _summarise(
            risk_if_discarding, high=epsilon
        ),
        "`assess_risk`, both ends": _summarise(risk, high=high, low=low),
        "`validate`, 1,000 fresh scenarios": _summarise(risk, high=validated.upper_bound),
        "`objective_failure`, error of a mean cost": _summarise(cost_error, high=accuracy),
    }
    return {"outcome": "ok", "beta": beta, "rows": rows}


def _summarise(true_values, *, high, low=0.0):
    """How often the true values lie outside their bounds, and the means of `high` and of them."""
    failures = ((true_values > high) | (true_values < low)).mean()
    return {"failures": failures, "bound": np.mean(high), "risk": true_values.mean()}


def lyapunov(count, iterations):
    """The Lyapunov function V of Algorithm 1 on the rendezvous game, for the paper's Figure 1.

    By Theorem 1, V falls in each iteration by at least rho times the squared consensus residual.
    The "excess" is the most by which it falls short of that, as a part of the first V.
    """
    warnings.simplefilter("ignore", sg.SolveWarning)
    example = sg.games.rendezvous(count, seed=7)  # As in the paper, S = 50 and 100 then bind.
    reference = sg.solve(*example, tol=1e-12)
    options = {"reference": reference, "max_iterations": iterations, "tol": 1e-13}
    history = sg.solve(*example, method=sg.ScenarioADMM.paper(_PAPER_RHO), **options).history
    value = np.asarray(history.lyapunov)
    least_fall = _PAPER_RHO * np.asarray(history.consensus_residual)[1:] ** 2
    return {
        "outcome": "ok",
        "lyapunov": value,
        "primal": history.lyapunov_primal,
        "binding": reference.binding.sum(),
        "excess": np.nanmax((value[1:] - value[:-1] + least_fall) / value[0]),
    }
