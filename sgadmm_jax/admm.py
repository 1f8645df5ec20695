"""Algorithm 1 of the paper, one step at a time.

    problem = admm.split(game, scenarios, x0)
    state = admm.init(problem)
    for _ in range(100):
        state = admm.step(problem, state, rho=0.1)
    solution = admm.solution(problem, state)

Each of S scenarios has a *copy* w_j of the decisions x, and a *dual* lambda_j for the constraint
w_j = x. An x is shaped like `x0`. Copies and duals are shaped like `x0` behind a leading axis of
scenarios. The penalty `rho` is a number or has one for each scenario, and may change between steps.

All functions are pure, and work under `jit`, `vmap`, `scan` and `grad`. `ScenarioADMM` runs the
same three updates in a `lax.while_loop`.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from ._admm import algorithm
from ._admm.derivative import solve_differentiably
from ._admm.subgames import Subgames
from ._loop.inputs import SolverKind
from ._model.game import Game, TwoStageGame
from ._model.scalars import positive_scalar
from ._newton.solver import SubgameSolver
from ._problem.prepare import prepare
from ._results.admm_state import State
from ._runtime.scalars import Scalar
from ._solve.jobs import job_for
from ._solve.methods import checked_solver
from ._solve.solution import Solution
from ._solve.solve import solve_job

# `Translator` and `Shapes` check the user's pytrees, and turn them into the flat arrays of `_admm`.
from ._stepping.arguments import Shapes, penalty
from ._stepping.problem import Problem, SubgameResult, Translator

__all__ = [
    "State",
    "init",
    "lyapunov",
    "solution",
    "solve_subgames",
    "split",
    "step",
    "update_consensus",
    "update_duals",
]


def split(
    game: Game | TwoStageGame,
    scenarios: PyTree,
    x0: PyTree,
    y0: PyTree = None,
    weights: PyTree = None,
) -> Problem:
    """Trace a game, and split it into a subgame for each scenario. The result is a pytree.

    The arguments are those of `solve`. In a `TwoStageGame`, a subgame also decides its scenario's
    second stage, which needs no consensus.
    """
    if not isinstance(game, Game | TwoStageGame):
        raise TypeError(
            f"game: expected a Game or a TwoStageGame, got {type(game).__name__}. To solve another "
            "kind by ADMM, use solve(..., method=ScenarioADMM())."
        )
    sampled, start = prepare(game, scenarios, x0, weights, y=y0)
    if any(risk is not None for risk in sampled.model.risk):
        raise ValueError(
            "game: expected one without risk, since the scenarios must also agree on the threshold "
            "of a CVaR, which is no part of x. Use solve(..., method=ScenarioADMM())."
        )
    container = list if isinstance(x0, list) else tuple
    problem = Problem(_game=sampled, _x0=start, _container=container)
    Translator(problem)  # It refuses a game that is too large.
    return problem


def init(problem: Problem, duals: PyTree = None) -> State:
    """The state before the first step. x and all copies are `x0`, and the duals zero by default."""
    translator = Translator(problem)
    x = translator.first_x()
    zeros = jnp.zeros((translator.game.num_scenarios, len(x)), x.dtype)
    iterate = algorithm.Iterate(
        x=x,
        copies=translator.copies_at(x),
        duals=zeros if duals is None else translator.flat_copies(duals, "duals"),
        iteration=jnp.int32(0),
    )
    return translator.state(iterate)


def step(
    problem: Problem, state: State, rho: ArrayLike, subgame: SubgameSolver | None = None
) -> State:
    """One iteration of Algorithm 1. For all players i and scenarios j:

        w_i^j      <-  argmin  f_i(w; theta_j) / S + lambda_i^j' (w_i - x_i) + rho/2 |w_i - x_i|^2
                       subject to  h(w; theta_j) <= 0
        x_i        <-  1/S sum_j (w_i^j + lambda_i^j / rho)
        lambda_i^j <-  lambda_i^j + rho (w_i^j - x_i)

    `state.success` then says which subgames were solved. One that was not still enters the mean.
    """
    _check_state(state, "state")
    result = solve_subgames(problem, state.x, state.duals, rho, start=state, subgame=subgame)
    x = update_consensus(result.copies, state.duals, rho)
    duals = update_duals(state.duals, result.copies, x, rho)
    return Translator(problem).state_of(result, x=x, duals=duals, iteration=state.iteration + 1)


def solve_subgames(
    problem: Problem,
    x: PyTree,
    duals: PyTree,
    rho: ArrayLike,
    start: State | SubgameResult | None = None,
    subgame: SubgameSolver | None = None,
    tol: ArrayLike | None = None,
) -> SubgameResult:
    """The first update: the equilibria of all subgames, by one `vmap` of the `subgame` solver.

    With `weights`, a scenario's probability takes the place of 1/S. The derivative of each subgame
    comes from the implicit rule, and is NaN if it has failed.

    Args:
        problem: What `split` has returned.
        x: The consensus.
        duals: The duals.
        rho: The penalty.
        start: A `State` or an earlier result to set out from. By default the solver starts at x.
        subgame: `InteriorPoint()`, the default, or `FischerBurmeister()`.
        tol: A subgame is solved once the error of each KKT equation is at most this part of the
            size of its terms. By default the solver goes on nearly to rounding, and must at least
            reach the default `tol` of `solve`.

    Returns:
        A record with `copies`, `multipliers`, `success`, `status`, `newton_steps` and `y`, each for
        every scenario.
    """
    translator, solver = Translator(problem), checked_solver(subgame, "subgame")
    count, dtype = translator.game.num_scenarios, translator.game.dtype
    subgames = Subgames(
        blocks=translator.blocks(),
        x=translator.flat_x(x, "x"),
        duals=translator.flat_copies(duals, "duals"),
        rho=penalty(rho, count, dtype),
    )
    first = (
        translator.copies_at(subgames.x) if start is None else translator.copies_of(start, "start")
    )
    tol = None if tol is None else positive_scalar(tol, "tol", dtype)
    return translator.result(solve_differentiably(solver, subgames, first, tol))


def update_consensus(copies: PyTree, duals: PyTree, rho: ArrayLike) -> PyTree:
    """The second update: the mean of w_j + lambda_j / rho.

    If each scenario has its own rho_j, it is sum_j (rho_j w_j + lambda_j) / sum_j rho_j.
    """
    shapes = Shapes(copies)
    w, flat_duals = shapes.like_copies(copies, "copies"), shapes.like_copies(duals, "duals")
    # Any copy is near the consensus, and the mean of the differences from it loses fewer digits.
    x = algorithm.update_consensus(shapes.consensus, w, flat_duals, shapes.penalty(rho), near=w[0])
    return shapes.unflatten(x)


def update_duals(duals: PyTree, copies: PyTree, x: PyTree, rho: ArrayLike) -> PyTree:
    """The third update: lambda_j + rho (w_j - x), with the new x."""
    shapes = Shapes(copies)
    w, flat_duals = shapes.like_copies(copies, "copies"), shapes.like_copies(duals, "duals")
    flat_x, flat_rho = shapes.like_x(x, "x"), shapes.penalty(rho)
    return shapes.unflatten(
        algorithm.update_duals(shapes.consensus, flat_duals, w, flat_x, flat_rho)
    )


def lyapunov(state: State, reference: State, rho: ArrayLike) -> Scalar:
    """V(k) of Theorem 1, where the `reference` is a converged state with x* and lambda*:

        V = sum_j  rho |x - x*|^2 + |lambda_j - lambda*_j|^2 / rho

    In a monotone game, no step with this same rho raises it.
    """
    _check_state(state, "state")
    _check_state(reference, "reference")
    shapes = Shapes(state.duals, "state.duals")
    x_error = shapes.like_x(state.x, "state.x") - shapes.like_x(reference.x, "reference.x")
    duals = shapes.like_copies(state.duals, "state.duals")
    dual_error = duals - shapes.like_copies(reference.duals, "reference.duals")
    primal, dual = algorithm.lyapunov(shapes.consensus, x_error, dual_error, shapes.penalty(rho))
    return primal + dual


def solution(problem: Problem, state: State, tol: ArrayLike | None = None) -> Solution:
    """The state as a `Solution`, judged by the same test as any other, with no further step.

    Its status is `SOLVED` if the KKT residual over all scenarios is within `tol`, and otherwise
    `MAX_ITERATIONS` or `NONFINITE`. It issues no warning. As a `warm_start`, it lets `ScenarioADMM`
    go on from here.
    """
    _check_state(state, "state")
    translator = Translator(problem, tol=tol)
    # This is the job of an ordinary solve, which starts at the state and is never allowed to move.
    job = job_for(translator.reformulation, translator.options)
    job = dataclasses.replace(
        job,
        settings=dataclasses.replace(
            job.settings, solver=SolverKind.CHECK_ONLY, returns_admm_state=False
        ),
        first=job.first._replace(start=jax.lax.stop_gradient(translator.point_of(state))),
        has_fallback=False,
        lifted_kinks=None,
    )
    judged = solve_job(job, translator.reformulation, translator.options)
    return dataclasses.replace(
        judged,
        iterations=state.iteration,
        work=dataclasses.replace(judged.work, full_iterations=state.iteration),
        admm=translator.state_of(state, x=state.x, duals=state.duals, iteration=state.iteration),
    )


def _check_state(state: object, name: str) -> None:
    if not isinstance(state, State):
        hint = ""
        if isinstance(state, Solution):
            hint = " Give its .admm, after a solve by ScenarioADMM."
        raise TypeError(f"{name}: expected an admm.State, got {type(state).__name__}.{hint}")
