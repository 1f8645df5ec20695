"""Baselines in JAX, which evaluate the user's functions through the same code as our solver.

Each takes the problem and the start that `flattened` gives. `paper`, `alone` and `acvi` yield one
iterate at a time, so that `speed.stepwise` can stop them by their true error. That case looks them
up by name. `centralised` runs to its own tolerance.
"""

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
from sgadmm_jax._results.status import RUNNING
from sgadmm_jax._runtime.compile import cached_jit
from sgadmm_jax._runtime.control import while_loop
from sgadmm_jax._runtime.plain import PlainRunner
from sgadmm_jax._runtime.runner import JittedStep
from sgadmm_jax._solve.dispatch import reformulate_problem
from sgadmm_jax._solve.jobs import job_for
from sgadmm_jax._solve.options import Options, method_of

# The weight of ACVI's barrier. It is halved before its first use.
_FIRST_MU = 1e-4
_LEAST_MU = 1e-13
# Newton's method on ACVI's two subproblems.
_MOST_NEWTON_STEPS = 50
_STEP_TOLERANCE = 1e-9
_ARMIJO_FRACTION = 0.1
_ROUNDING = 1e-13  # The relative rise of a value that the line search excuses.
_SHORTEST_STEP = 1e-12


def flattened(example):
    """The package's private `Problem` for a game, its scenarios and x0, and that x0 as a vector."""
    return jax.device_put(prepare(*example))


def paper(problem, x, rho):
    """The iterates of `ScenarioADMM.paper`, without the residual that `solve` takes."""
    blocks = scenario_blocks(problem)
    method = method_of(sg.ScenarioADMM.paper(rho))
    run = _paper_start(blocks, method, x)
    while True:
        run = _PAPER_STEP(blocks, method, run)
        yield np.array(run.iterate.x)


@cached_jit
def _paper_start(blocks, method, x):
    """ADMM's state, with every copy at x and zero duals."""
    run = driver.blank_run(blocks, method, adaptive=None)
    copies = run.iterate.copies
    run = driver.place_copies(blocks, run, copies.decisions + x[None], copies.multipliers)
    return driver.start(blocks, run, balances_duals=False, keeps_layers=False)


_PAPER_STEP = jax.jit(driver.iterate_once, donate_argnums=2)


def alone(problem, x):
    """The iterates of one attempt by `ScenarioADMM()`, after each turn of the solver's loop."""
    options = Options(method=sg.ScenarioADMM(), max_iterations=10**6)
    job = job_for(*reformulate_problem(problem, x, options))
    inputs = Inputs(problem=job.problem, settings=job.settings, attempt=job.first)
    run = PlainRunner(sharding=None, time_limit=None, on_compile=None)
    take_turn = JittedStep(take_turns, donate=(0,))
    invariants, state = run(JittedStep(init), inputs)
    while state.progress.status == RUNNING:
        state = run(take_turn, state, inputs._replace(invariants=invariants), None)
        yield np.array(state.point[: len(x)])


def acvi(problem, x, beta, inner):
    """The iterates of ACVI (Yang, Jordan and Chavdarova), an ADMM with a barrier.

    `beta` is the penalty. The barrier's weight mu halves every `inner` steps, and the Jacobian of
    the pseudogradient is then computed again.
    """
    y = x
    dual = jnp.zeros_like(x)
    mu = _FIRST_MU
    while True:
        mu = max(mu / 2, _LEAST_MU)
        jacobian = _mean_jacobian(problem, x)
        for _ in range(inner):
            x, y, dual = _acvi_step(problem, x, y, dual, jacobian, np.float64(beta), np.float64(mu))
            yield y


@cached_jit
def _acvi_step(problem, x, y, dual, jacobian, beta, mu):
    """One step of ACVI, for the mean pseudogradient F, whose `jacobian` may be out of date.

    The new x solves x + (F(x) + dual) / beta = y. The new y minimises the constraints' logarithmic
    barrier times mu, plus beta |y - x - dual / beta|^2 / 2. The dual then gains beta (x - y).
    """

    def update_x(x):
        equation = x + (_mean_gradient(problem, x) + dual) / beta - y
        step = jnp.linalg.solve(jnp.eye(len(x)) + jacobian / beta, equation)
        return x - step, step

    new_x = _iterate_until_still(update_x, x)

    def objective(y):
        model = problem.model
        slack = jnp.concatenate([-_all_constraints(problem, y), y - model.lower, model.upper - y])
        return -jnp.log(slack).sum() + beta / (2 * mu) * ((y - new_x - dual / beta) ** 2).sum()

    def update_y(y):
        value, gradient = jax.value_and_grad(objective)(y)
        step = jnp.linalg.solve(jax.hessian(objective)(y), gradient)
        decrement = gradient @ step

        def is_too_long(t):
            allowed = value - _ARMIJO_FRACTION * t * decrement + _ROUNDING * jnp.abs(value)
            return ~(objective(y - t * step) <= allowed) & (t > _SHORTEST_STEP)

        t = jax.lax.while_loop(is_too_long, lambda t: t / 2, 1.0)
        return y - t * step, step

    new_y = _iterate_until_still(update_y, y)
    return new_x, new_y, dual + beta * (new_x - new_y)


def _iterate_until_still(update, start):
    """Repeat `update`, which gives the next point and its full Newton step, until that is tiny."""

    def is_moving(carry):
        point, step_size, steps = carry
        is_large = step_size > _STEP_TOLERANCE * (1 + jnp.abs(point).max())
        return is_large & (steps < _MOST_NEWTON_STEPS)

    def update_once(carry):
        point, _, steps = carry
        point, step = update(point)
        return point, jnp.abs(step).max(), steps + 1

    point, _, _ = jax.lax.while_loop(is_moving, update_once, (start, jnp.inf, 0))
    return point


def _all_constraints(problem, x):
    return problem.scenarios.map(lambda theta: problem.model.constraints(x, theta)).ravel()


def _mean_gradient(problem, x):
    return problem.scenarios.mean(
        lambda theta: problem.model.gradient(x, theta), problem.outputs_per_scenario
    )


_mean_jacobian = eqx.filter_jit(Problem.mean_jacobian)


@cached_jit
def centralised(problem, x, reduction):
    """The x that our interior-point solver finds from the KKT system of all scenarios at once.

    It plays the role that the solver PATH has in the paper. It stops once its first error has
    fallen by the factor `reduction`.
    """
    model = problem.model
    count = problem.num_scenarios
    n = len(x)
    frame = model.frame.with_constraints(np.tile(np.arange(problem.num_constraints), count))
    bounds = point_bounds(model.lower, model.upper, frame.is_equality, np.True_)

    def linearise(point):
        def evaluate(x):
            multipliers = point[n:].reshape(count, -1)
            values, term = model.constraints_and_multiplier_term(x, problem.data, multipliers)
            return (term, values.ravel()), values.ravel()

        x = point[:n]
        (constraint_hessian, jacobian), constraints = jax.jacfwd(evaluate, has_aux=True)(x)
        gradient = _mean_gradient(problem, x)
        system = Dense.of(
            hessian=problem.mean_jacobian(x) + constraint_hessian,
            jacobian=jacobian,
            multiplier_jacobian=frame.multiplier_jacobian(jacobian),
            player_of_variable=frame.player,
        )
        return Linearisation.of(point, bounds, gradient, jnp.abs(gradient), constraints, system)

    def advance_once(search):
        linearisation = linearise(search.trial)
        scaling = equilibrate(linearisation, terms_of(linearisation), ScalingScheme())
        task = Task(reduction=reduction, finest_reduction=reduction, convexify=jnp.array(True))
        return advance(sg.InteriorPoint(), search, linearisation, scaling, scaling.equations, task)

    start = jnp.pad(x, (0, count * problem.num_constraints))
    first = Search.starting_at(start, n, is_affine=False).reopen_if(True, damping=0)
    last = while_loop(lambda search: search.is_running, advance_once, first)
    return last.line.base[:n]
