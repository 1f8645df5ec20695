"""Choose between the two formulations. This is the loop's only module that tells games apart.

A *formulation* lays a game out as the flat point on which the loop works. A smooth game of one
stage is `Screened`, which imposes the constraints of only a few scenarios at a time. One with a
second stage, kinks or risk has been made into a `TwoStageProblem`, and is `Extensive`, with
unknowns for every scenario. Such a game is *lifted*: it has more variables, for the subgradients at
its kinks and the thresholds of its CVaRs, and so is smooth.
"""

from jaxtyping import Array, Float, PyTree

from .._admm.splitting import Splitting
from .._extensive import tangents as extensive_tangents
from .._extensive.formulation import Extensive
from .._extensive.splitting import ByPath, ByScenario
from .._newton.sensitivity import Barrier
from .._problem.formulation import Answer, Formulation, Values
from .._problem.hoisting import gains_by_hoisting, hoist, with_hoisted
from .._problem.layout import flatten
from .._problem.problem import Problem
from .._problem.start import Start, WarmStart, one_stage_start
from .._reformulate.lifted import TwoStageProblem
from .._reformulate.lifted_points import lifted_start, start_at_lifted_answer
from .._reformulate.member_blocks import with_working_scenarios
from .._runtime.runner import JittedStep, Runner
from .._runtime.scalars import AnyFlag
from .._screening import tangents as screened_tangents
from .._screening.cost_sample import mean_scenarios
from .._screening.formulation import Screened
from .._screening.splitting import AllScenarios
from .inputs import Inputs, SolverKind

_HOIST = JittedStep(hoist)


def formulation_for(inputs: Inputs) -> Formulation:
    """The game of this attempt, as the loop sees it."""
    problem, settings, attempt = inputs.problem, inputs.settings, inputs.attempt
    is_newton = settings.solver == SolverKind.NEWTON
    if not isinstance(problem, TwoStageProblem):
        has_all_multipliers = settings.solver in (SolverKind.ADMM_ON_ALL, SolverKind.CHECK_ONLY)
        return Screened(
            problem,
            inputs.invariants,
            has_all_multipliers=has_all_multipliers,
            has_long_rounds=is_newton,
        )
    if attempt.risk is not None:
        problem = problem.with_part_of_risk(attempt.risk.part)
    problem = with_working_scenarios(problem, attempt.working_scenarios)
    return Extensive(problem, may_pause=settings.may_pause and is_newton)


def splitting_for(formulation: Formulation) -> Splitting:
    """The blocks that ADMM over all scenarios brings to consensus."""
    if not isinstance(formulation, Extensive):
        return AllScenarios(formulation.problem)
    return ByScenario(formulation) if formulation.problem.links is None else ByPath(formulation)


def with_work_hoisted(run: Runner, problem: Problem) -> Problem:
    """The same game, with the costly work that depends on a scenario alone done beforehand."""
    if isinstance(problem, TwoStageProblem) or not gains_by_hoisting(problem):
        return problem
    return with_hoisted(problem, run(_HOIST, problem))


def invariants_of(problem: Problem) -> PyTree:
    """What the formulation computes once from the scenarios."""
    return None if isinstance(problem, TwoStageProblem) else mean_scenarios(problem)


def start_of(problem: Problem, x0: Float[Array, " n"], given: Start | WarmStart | None) -> Start:
    """The start in the problem's own variables. Whatever is not `given` comes from x0."""
    if isinstance(given, Start):
        return given
    if isinstance(problem, TwoStageProblem):
        return lifted_start(problem, x0, given)
    return one_stage_start(problem, x0, given)


def start_at(problem: Problem, answer: Answer) -> Start:
    """The start that continues from an earlier answer to this same problem."""
    values = answer.values
    multipliers = flatten(values.constraints, problem.dtype, (problem.scenarios.padded_count,))
    if isinstance(problem, TwoStageProblem):
        return start_at_lifted_answer(answer, multipliers)
    return Start.of(x=problem.model.flatten(values.x), y=None, multipliers=multipliers)


def with_costs(problem: Problem, answer: Answer) -> Answer:
    """An answer at which the loop has taken no turn, with its costs filled in."""
    if isinstance(problem, TwoStageProblem):  # That formulation evaluates them for every answer.
        return answer
    costs = problem.mean_costs(problem.model.flatten(answer.values.x))
    return answer._replace(values=answer.values._replace(costs=costs))


def tangents_of(
    problem: Problem, moving: Problem, answer: Answer, barrier: Barrier
) -> tuple[Values, AnyFlag]:
    """The change of an answer's values when the problem changes by `moving`.

    It also returns whether that derivative exists. `barrier` has the user's `smoothing` and
    `relaxation`.
    """
    if isinstance(problem, TwoStageProblem):
        assert isinstance(moving, TwoStageProblem)
        return extensive_tangents.tangents_of(problem, moving, answer, barrier)
    return screened_tangents.tangents_of(problem, moving, answer, barrier)
