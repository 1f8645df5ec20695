"""Baselines in JAX on the same functions as our solver. Each yields one iterate at a time."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg
from sgadmm_jax._admm import driver
from sgadmm_jax._admm.variables import scenario_blocks
from sgadmm_jax._kkt.dense import Dense
from sgadmm_jax._loop.ends import init
from sgadmm_jax._loop.inputs import Inputs
from sgadmm_jax._loop.loop import take_turns
from sgadmm_jax._newton.linearisation import Linearisation, point_bounds
from sgadmm_jax._newton.scaling import ScalingScheme, equilibrate
from sgadmm_jax._newton.search import Search, Task, advance
from sgadmm_jax._newton.terms import terms_of
from sgadmm_jax._problem.prepare import prepare
from sgadmm_jax._problem.problem import Problem
from sgadmm_jax._runtime.compile import cached_jit
from sgadmm_jax._runtime.control import while_loop
from sgadmm_jax._runtime.plain import PlainRunner
from sgadmm_jax._runtime.runner import JittedStep
from sgadmm_jax._solve.dispatch import reformulate_problem
from sgadmm_jax._solve.jobs import job_for
from sgadmm_jax._solve.options import Options, method_of


def flattened(example):
    return jax.device_put(prepare(*example))


def paper(problem, x, rho):
    """The iterations of `ScenarioADMM.paper`, without the residual that `solve` takes."""
    blocks, method = scenario_blocks(problem), method_of(sg.ScenarioADMM.paper(rho))
    run = _paper_start(blocks, method, x)
    while True:
        run = _PAPER_STEP(blocks, method, run)
        yield np.array(run.iterate.x)


@cached_jit
def _paper_start(blocks, method, x):
    run = driver.blank_run(blocks, method, adaptive=None)
    copies = run.iterate.copies
    run = driver.place_copies(blocks, run, copies.decisions + x[None], copies.multipliers)
    return driver.start(blocks, run, balances_duals=False, keeps_layers=False)


_PAPER_STEP = jax.jit(driver.iterate_once, donate_argnums=2)


def alone(problem, x):
    """One run of `ScenarioADMM()`, seen wherever it takes its residual."""
    options = Options(method=sg.ScenarioADMM(), max_iterations=10**6)
    job = job_for(*reformulate_problem(problem, x, options))
    inputs = Inputs(job.problem, job.settings, job.first)
    run, take_turn = PlainRunner(None, None, None), JittedStep(take_turns, donate=(0,))
    invariants, state = run(JittedStep(init), inputs)
    while state.progress.status < 0:
        state = run(take_turn, state, inputs._replace(invariants=invariants), None)
        yield np.array(state.point[: len(x)])


def _all_rows(problem, x):
    model = problem.model
    return problem.scenarios.map(lambda theta: model.constraints(x, theta)).ravel()


def _mean_gradient(problem, x):
    return problem.scenarios.mean(
        lambda theta: problem.model.gradient(x, theta), problem.outputs_per_scenario
    )


@cached_jit
def _acvi_step(problem, x, y, dual, jacobian, beta, mu):
    def solve_x(carry):
        x, _, k = carry
        equation = x + (_mean_gradient(problem, x) + dual) / beta - y
        step = jnp.linalg.solve(jnp.eye(len(x)) + jacobian / beta, equation)
        return x - step, jnp.abs(step).max(), k + 1

    def barrier(z):
        model = problem.model
        slack = jnp.concatenate([-_all_rows(problem, z), z - model.lower, model.upper - z])
        return -jnp.log(slack).sum() + beta / (2 * mu) * ((z - x - dual / beta) ** 2).sum()

    def solve_y(carry):
        y, _, k = carry
        value, gradient = jax.value_and_grad(barrier)(y)
        step = jnp.linalg.solve(jax.hessian(barrier)(y), gradient)
        decrement = gradient @ step

        def too_long(t):
            enough = barrier(y - t * step) <= value - 0.1 * t * decrement + 1e-13 * jnp.abs(value)
            return ~enough & (t > 1e-12)

        t = jax.lax.while_loop(too_long, lambda t: t / 2, 1.0)
        return y - t * step, jnp.abs(step).max(), k + 1

    def until_small(body, start):
        unfinished = lambda c: (c[1] > 1e-9 * (1 + jnp.abs(c[0]).max())) & (c[2] < 50)  # noqa: E731
        return jax.lax.while_loop(unfinished, body, (start, jnp.inf, 0))[0]

    x = until_small(solve_x, x)
    y = until_small(solve_y, y)
    return x, y, dual + beta * (x - y)


_mean_jacobian = eqx.filter_jit(Problem.mean_jacobian)


def acvi(problem, x, beta, inner):
    """ACVI (Yang, Jordan and Chavdarova): mu starts at 1e-4, and halves every `inner` steps."""
    y, dual, mu = x, jnp.zeros_like(x), 1e-4
    while True:
        mu, jacobian = max(mu / 2, 1e-13), _mean_jacobian(problem, x)
        for _ in range(inner):
            x, y, dual = _acvi_step(problem, x, y, dual, jacobian, np.float64(beta), np.float64(mu))
            yield y


@cached_jit
def centralised(problem, x, reduction):
    """Our interior-point solver on the KKT system of all scenarios at once, in PATH's role."""
    model, count, n = problem.model, problem.num_scenarios, len(x)
    frame = model.frame.with_constraints(np.tile(np.arange(problem.num_constraints), count))
    box = point_bounds(model.lower, model.upper, frame.is_equality, np.True_)

    def linearise(point):
        def terms(z):
            table = point[n:].reshape(count, -1)
            rows, force = model.constraints_and_multiplier_term(z, problem.data, table)
            return (force, rows.ravel()), rows.ravel()

        z = point[:n]
        (bending, jacobian), rows = jax.jacfwd(terms, has_aux=True)(z)
        gradient = _mean_gradient(problem, z)
        curvature = problem.mean_jacobian(z) + bending
        system = Dense.of(curvature, jacobian, frame.multiplier_jacobian(jacobian), frame.player)
        at = Linearisation.of(point, box, gradient, jnp.abs(gradient), rows, system)
        return at, equilibrate(at, terms_of(at), ScalingScheme())

    def advance_once(search):
        at, units = linearise(search.trial)
        task = Task(reduction=reduction, finest_reduction=reduction, convexify=jnp.array(True))
        return advance(sg.InteriorPoint(), search, at, units, units.equations, task)

    first = Search.starting_at(
        jnp.pad(x, (0, count * problem.num_constraints)), n, affine=False
    ).reopen_if(True, 0)
    return while_loop(lambda search: search.is_running, advance_once, first).line.base[:n]
