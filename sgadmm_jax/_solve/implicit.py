"""The derivative of a solve, by the implicit function theorem.

A `custom_jvp` around the whole solve keeps JAX from differentiating its iterations. The rule
instead linearises the KKT conditions at the answer: see `_newton.sensitivity`. This module decides
which problem that is, and what the derivative of a failed solve is.

A *job* is all that one solve is given, and its *conclusion* is how it ended. A job may take a
second *pass* with its kinks *lifted*, which is with a variable for the subgradient at each.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from .._loop.formulations import tangents_of
from .._loop.inputs import SolverKind
from .._newton.sensitivity import Barrier
from .._problem.formulation import Answer, Values
from .._problem.problem import Problem
from .._reformulate.lifted import TwoStageProblem
from .._reformulate.member_blocks import with_working_scenarios
from .._results.result import Result
from .._results.status import Status
from .._retries.job import Job
from .._retries.lifting import Conclusion, first_pass
from .._retries.rules import solvers_for
from .._runtime.arrays import concrete_or_none
from .._runtime.compile import cached_jit, is_eager
from .._runtime.control import cond
from .._runtime.mesh import ScenarioSharding
from .._runtime.scalars import AnyFlag, Code
from .program import AnyMesh, run_as_one_program, run_plainly


class _Request(NamedTuple):
    """One answer to differentiate.

    Attributes:
        problem: The problem that it answers.
        moving: The change of that problem. Leaves that do not change are `None`.
        answer: The answer.
        working_scenarios: In an aggregative game, those whose shared constraints were imposed.
        status: That of the solve.
        is_taken: Whether the result has its point from this answer. If not, its change is zero.
        barrier: The user's `smoothing` and `relaxation`.
    """

    problem: Problem
    moving: Problem
    answer: Answer
    working_scenarios: jax.Array | None
    status: Code
    is_taken: AnyFlag
    barrier: Barrier


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def run_differentiably(
    mesh: AnyMesh, is_zero_on_failure: bool, job: Job, barrier: Barrier
) -> Conclusion:
    """Run a job, with derivatives of the decisions, multipliers and costs in all of its problem.

    Under `grad` alone the values are concrete here, so the job still runs from Python.
    """
    return run_plainly(job, mesh) if is_eager(job) else run_as_one_program(job, mesh)


@functools.partial(run_differentiably.defjvp, symbolic_zeros=True)
def _run_jvp(
    mesh: AnyMesh,
    is_zero_on_failure: bool,
    primals: tuple[Job, Barrier],
    tangents: tuple[Job, Barrier],
) -> tuple[Conclusion, Conclusion]:
    """The conclusion, and the change of its answer. Nothing else in it changes.

    If a second pass has solved the game with its kinks lifted, the answer is that of one pass or
    the other. Each is differentiated, and the change of the one that was not taken is zero.
    """
    job, barrier = primals
    conclusion = run_differentiably(mesh, is_zero_on_failure, job, barrier)
    no_change = jax.tree.map(
        lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), conclusion
    )
    moving = jax.tree.map(
        lambda leaf: None if isinstance(leaf, SymbolicZero) else leaf, tangents[0]
    )
    if not jax.tree.leaves(moving.problem):
        return conclusion, no_change

    def changes_for(request: _Request) -> Values:
        return _changes(request, is_zero_on_failure, mesh, keep_sharding=mesh is not None)

    result, lifted = conclusion.result, conclusion.lifted
    request = _Request(
        problem=job.problem,
        moving=moving.problem,
        answer=_with_all_acting_constraints(job, result, barrier),
        working_scenarios=result.best.working_scenarios,
        status=result.status,
        is_taken=True if lifted is None else ~lifted.is_taken,
        barrier=barrier,
    )
    changes = changes_for(request)
    if lifted is not None:
        lifted_changes = changes_for(
            request._replace(
                problem=job.lifted_problem,
                moving=moving.lifted_problem,
                answer=lifted.answer,
                is_taken=lifted.is_taken,
            )
        )
        changes = jax.tree.map(jnp.add, changes, lifted_changes._replace(lifted=None))
        lifted_answer = no_change.lifted.answer._replace(values=lifted_changes)
        no_change = no_change._replace(lifted=no_change.lifted._replace(answer=lifted_answer))
    best = no_change.result.best._replace(
        answer=no_change.result.best.answer._replace(values=changes)
    )
    return conclusion, no_change._replace(result=no_change.result._replace(best=best))


def _with_all_acting_constraints(job: Job, result: Result, barrier: Barrier) -> Answer:
    """The result's answer, without its working set if constraints outside that set may act.

    The *working set* is the few scenarios whose constraints the solver imposed. Others act if ADMM
    over all scenarios has given them multipliers, or if they have a barrier.
    """
    answer, iterations = result.best.answer, concrete_or_none(result.counts.full_iterations)
    if isinstance(job.problem, TwoStageProblem):
        return answer
    if job.settings.solver in (SolverKind.ADMM_ON_ALL, SolverKind.CHECK_ONLY):
        may_be_by_admm = True
    elif iterations is None:
        traced = dataclasses.replace(job, has_fallback=bool(job.has_fallback))
        may_be_by_admm = SolverKind.ADMM_ON_ALL in solvers_for(first_pass(traced))
    else:
        may_be_by_admm = bool(iterations > 0)
    has_barrier = barrier.smoothing is not None or barrier.relaxation is not None
    return answer._replace(for_derivatives=None) if may_be_by_admm or has_barrier else answer


@cached_jit
def _changes(request: _Request, is_zero_on_failure: bool, mesh: AnyMesh) -> Values:
    """The change of an answer's values. After a failure it is NaN, or zero if that is asked for."""

    def on_each_device(request: _Request) -> tuple[Values, AnyFlag]:
        is_solved, moving = request.status == int(Status.SOLVED), request.moving
        needs_mask = is_zero_on_failure or not is_always_taken
        if needs_mask:  # Masking the input, too, keeps another lane's NaNs out of reverse mode.
            moving = _or_zero(is_solved & request.is_taken, moving)
        problem, answer = request.problem, request.answer
        if not is_always_taken:  # A second derivative must not reach them through these either.
            problem, answer = _or_frozen(request.is_taken, (problem, answer))
        problem = with_working_scenarios(problem, request.working_scenarios)
        changes, has_derivative = tangents_of(problem, moving, answer, request.barrier)
        is_valid = is_solved & has_derivative
        return _or_zero(is_valid & request.is_taken, changes) if needs_mask else changes, is_valid

    def if_taken() -> Values:
        run = on_each_device
        if mesh is not None:
            run = ScenarioSharding(mesh, request.problem.num_scenarios).shard_map(on_each_device)
        changes, is_valid = run(request._replace(is_taken=jnp.asarray(request.is_taken)))
        if is_zero_on_failure:
            return changes
        # In reverse mode a mere factor of NaN would be lost at a variable that a bound holds.
        total = sum(leaf.sum() for leaf in jax.tree.leaves(request.moving))
        is_flawed = request.is_taken & ~is_valid
        flaw = jnp.where(is_flawed, jnp.nan, 0).astype(request.problem.dtype) * total
        return jax.tree.map(lambda leaf: leaf + flaw.astype(leaf.dtype), changes)

    is_always_taken = request.is_taken is True
    if is_always_taken:
        return if_taken()
    zeros = jax.tree.map(jnp.zeros_like, request.answer.values)
    return cond(jnp.asarray(request.is_taken), if_taken, lambda: zeros)


def _or_zero(is_kept: AnyFlag, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.where(is_kept, leaf, 0), tree)


def _or_frozen(is_kept: AnyFlag, tree: PyTree) -> PyTree:
    """The same values, which have derivatives only if a condition holds."""

    def or_frozen(leaf: jax.Array) -> jax.Array:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.where(is_kept, leaf, jax.lax.stop_gradient(leaf))

    return jax.tree.map(or_frozen, tree)
