"""Run a job: from Python in a plain call, and otherwise as one traced program.

A *job* is all that one solve is given, and a *plain call* is one with concrete arrays. Both ways
run the same function, `_retries.lifting.run_job`. They differ in the default for the *fallback*,
which goes on by the other method if the first fails. Nothing here can be differentiated: `implicit`
adds the derivative.
"""

import dataclasses

from jax.sharding import AbstractMesh, Mesh

from .._problem.problem import Problem
from .._reformulate.lifted import TwoStageProblem
from .._retries.job import Job
from .._retries.lifting import Conclusion, run_job
from .._runtime import progress
from .._runtime.compile import cached_jit
from .._runtime.control import inlining, mark_varying, varying_axes
from .._runtime.lanes import with_grouped_vmap
from .._runtime.mesh import ScenarioSharding
from .._runtime.placement import mesh_of, replicate_shards
from .._runtime.plain import PlainRunner
from .._runtime.runner import Runner
from .._screening.working_set import working_size

AnyMesh = Mesh | AbstractMesh | None


def run_plainly(job: Job, mesh: AnyMesh, seconds: float | None = None) -> Conclusion:
    """Run a job of concrete arrays a step at a time, for at most so many seconds.

    Only what is reached is compiled, so the fallback is on unless the user has switched it off.
    """
    if isinstance(mesh, AbstractMesh):  # It was read off a tracer, whose value is now at hand.
        mesh = mesh_of(job.problem.data)
    job = dataclasses.replace(
        job,
        settings=dataclasses.replace(job.settings, may_pause=True),
        has_fallback=job.has_fallback is not False,
    )
    sharding = None if mesh is None else ScenarioSharding(mesh, job.problem.num_scenarios)
    shows_progress = job.settings.shows_progress
    try:
        runner = PlainRunner(
            sharding, seconds, progress.BAR.show_compiling if shows_progress else None
        )
        return runner.run(run_job, job)
    finally:
        if shows_progress:
            progress.BAR.close()


def run_as_one_program(job: Job, mesh: AnyMesh) -> Conclusion:
    """Trace a job into one program.

    The fallback rarely runs, but would be compiled all the same. So it is off unless asked for.
    """
    problem = job.problem
    # Inside a user's `shard_map`, all that steers the solve must vary as the problem does.
    steering = mark_varying(dataclasses.replace(job, problem=None), varying_axes(problem))  # type: ignore[arg-type]
    job = dataclasses.replace(steering, problem=problem, has_fallback=bool(job.has_fallback))
    if mesh is not None or job.settings.shows_progress:  # One bar follows all lanes at once.
        return _program(job, mesh, keep_sharding=mesh is not None)
    return with_grouped_vmap(_program, _work_per_step(problem), None)(replicate_shards(job))


@cached_jit
def _program(job: Job, mesh: AnyMesh) -> Conclusion:
    """The job as one jitted program, with its scenarios shared out over any mesh."""

    def traced(job: Job) -> Conclusion:
        like = job.problem.model.lower
        with inlining():
            return mark_varying(run_job(Runner(like), job), varying_axes(like))

    if job.settings.shows_progress:
        progress.announce_tracing()
    if mesh is None:
        return traced(job)
    return ScenarioSharding(mesh, job.problem.num_scenarios).shard_map(traced)(job)


def _work_per_step(problem: Problem) -> int:
    """About how many numbers a Newton step of this game touches."""
    has_blocks = isinstance(problem, TwoStageProblem)
    in_matrix = problem.num_scenarios if has_blocks else working_size(problem)
    copies_of_outputs = max(2 * problem.num_scenarios, in_matrix * problem.num_variables)
    return copies_of_outputs * problem.outputs_per_scenario
