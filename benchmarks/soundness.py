"""Cases that count how often an answer or a bound is wrong."""

import collections
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg
from tests.planted import noisy, plant, wide_options

# The tests use seeds from zero.
_FIRST_SEED = 10**7


def planted(shape, precision, games):
    """A `SOLVED` is false if the NumPy residual is above 100 times the default tolerance."""
    warnings.simplefilter("ignore", sg.SolveWarning)
    jax.config.update("jax_enable_x64", precision == "float64")
    limit = 1e-6 if precision == "float64" else 1e-3
    statuses, residuals, failed = collections.Counter(), [0.0], []
    for seed in range(_FIRST_SEED, _FIRST_SEED + games):
        game = plant(seed, *shape, dtype=np.dtype(precision), **wide_options(seed, sum(shape[0])))
        game = game if seed % 4 else noisy(game, seed)
        solution = game.solve(method=sg.Newton(fallback=False))
        statuses[sg.Status(int(solution.status)).name] += 1
        residual = game.residual(solution.x, active=limit)
        if solution.success:
            residuals.append(residual)
        if not solution.success or residual > limit:
            failed.append((seed, sg.Status(int(solution.status)).name, residual))
    return {
        "outcome": "ok",
        "statuses": statuses,
        "false": sum(not residual <= limit for residual in residuals),
        "worst": max(residuals),
        "failed": failed,
    }


def bounds(repetitions, epsilon=0.1, beta=0.05, discard=5):
    """Each of three players pushes up to its own uniform cap, so the risk is 1 - prod(1 - x)."""
    costs = [lambda x, theta, i=i: (x[i] - 2 - theta[i]) ** 2 for i in range(3)]
    game, x0 = sg.Game(costs, lambda x, theta: jnp.stack(x) - theta), (0.0, 0.0, 0.0)
    keys = jax.random.split(jax.random.key(0), (2, repetitions))

    def sampler(key, count):
        return jax.random.uniform(key, (count, 3))

    def certified(discard):
        options = {"epsilon": epsilon, "beta": beta, "discard": discard}
        result = jax.vmap(lambda key: sg.certify(game, sampler, x0, key=key, **options))(keys[0])
        if not result.valid.all():
            raise RuntimeError("A repetition got no certificate.")
        return result, 1 - np.prod(1 - np.array(result.solution.x), axis=0)

    def row(risk, high, low=0.0):
        failures = ((risk > high) | (risk < low)).mean()
        return {"failures": failures, "bound": np.mean(high), "risk": risk.mean()}

    (plain, risk), (dropping, dropped_risk) = certified(0), certified(discard)
    count, solutions = plain.scenarios.shape[1], jax.device_get(plain.solution)
    intervals = [
        sg.assess_risk(game, sample, jax.tree.map(lambda a, k=k: a[k], solutions), beta=beta)
        for k, sample in enumerate(np.asarray(plain.scenarios))
    ]
    low, high = np.array([interval[:2] for interval in intervals]).T
    held_out = jax.vmap(lambda key, x: sg.validate(game, sampler(key, 1000), x, beta=beta))
    # The costs' own bound, at the fixed point x = 0, where they lie between 4 and 9.
    accuracy = 2 * 9 * np.sqrt(np.log(6 / beta) / count)
    assert np.isclose(
        sg.guarantees.objective_failure(count, players=3, accuracy=accuracy, cost_bound=9), beta
    )
    cost_error = np.abs(((2 + np.asarray(plain.scenarios)) ** 2).mean(1) - 19 / 3).max(1)
    rows = {
        f"`certify`, S = {count}": row(risk, epsilon),
        f"`certify`, {discard} of {dropping.scenarios.shape[1]} discarded": row(
            dropped_risk, epsilon
        ),
        "`assess_risk`, both ends": row(risk, high, low),
        "`validate`, 1,000 fresh scenarios": row(
            risk, held_out(keys[1], plain.solution.x).upper_bound
        ),
        "`objective_failure`, error of a mean cost": row(cost_error, accuracy),
    }
    return {"outcome": "ok", "beta": beta, "rows": rows}


def lyapunov(count, iterations):
    """The paper's Figure 1: Algorithm 1 with rho = 5 on the rendezvous game."""
    warnings.simplefilter("ignore", sg.SolveWarning)
    example = sg.games.rendezvous(count, seed=7)  # As in the paper, S = 50 and 100 then bind.
    reference = sg.solve(*example, tol=1e-12)
    options = {"reference": reference, "max_iterations": iterations, "tol": 1e-13}
    history = sg.solve(*example, method=sg.ScenarioADMM.paper(), **options).history
    value, step = np.asarray(history.lyapunov), np.asarray(history.consensus_residual)
    excess = np.nanmax((value[1:] - value[:-1] + 5 * step[1:] ** 2) / value[0])
    return {
        "outcome": "ok",
        "lyapunov": value,
        "primal": history.lyapunov_primal,
        "binding": reference.binding.sum(),
        "excess": excess,
    }
