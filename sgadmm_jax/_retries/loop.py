"""The retry loop, which makes attempts until no rule asks for another.

An *attempt* is one run of the solver's loop. A *rule* looks at its result and may propose another.
For example, `DropWarmStart` proposes a start from x0 if a warm start got stuck. The rules are asked
in the order of `rules`, and the first to propose wins. So they nest like loops, with the first rule
innermost: when an outer rule proposes an attempt, the inner ones begin anew with it.

This loop owns the budget of iterations, the history and the best point of the whole solve. The
*runner* that it is given, through which it makes every call, owns the clock. So `max_iterations`
and `time_limit` hold for all attempts together.

Like `_loop.loop.run_loop`, `run_attempts` does no arithmetic itself, so that it can be traced into
one program or be run from Python.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from .._loop.formulations import start_of
from .._loop.inputs import Attempt, Risk, SolverKind
from .._loop.loop import run_loop
from .._results.result import Result
from .._results.status import Status
from .._runtime.control import select
from .._runtime.runner import JittedStep, Runner
from .._runtime.scalars import AnyFlag, Count, Flag
from .job import Job
from .rule import Note, Rule, Situation, has_status, with_status, with_zero_multipliers
from .rules import rules_for, solvers_for
from .totals import add_attempt


class Agenda(NamedTuple):
    """What is to be tried next.

    Attributes:
        attempt: The next attempt.
        is_due: Whether to make it.
        is_first: Whether it is the first.
        notes: What each rule remembers.
    """

    attempt: Attempt
    is_due: Flag
    is_first: Flag
    notes: tuple[Note, ...]


def run_attempts(run: Runner, job: Job) -> Result:
    """The result of all attempts together."""
    rules, solvers = rules_for(job), solvers_for(job)

    def attempt_by(solver: SolverKind, attempt: Attempt) -> Result:
        settings = dataclasses.replace(job.settings, solver=solver)
        return run_loop(run, job.problem, settings, attempt)

    def review_attempt(
        agenda: Agenda, earlier: Result | None, latest: Result
    ) -> tuple[Agenda, Result]:
        # After the first attempt, `earlier` is ignored. Any result will do, and saves a program.
        return run(_REVIEW, job, agenda, latest if earlier is None else earlier, latest)

    if not rules:
        return attempt_by(job.settings.solver, job.first)

    if run.is_plain and all(rule.is_passive for rule in rules):
        # These rules act only after a failure. Run from Python, a success never compiles them.
        first = attempt_by(job.settings.solver, job.first)
        if run.read(first.status) == Status.SOLVED:
            return first
        agenda, total = review_attempt(run(_BEGIN, job), None, first)
        make_attempt, _ = _by_chosen_solver(run, attempt_by, solvers, agenda.attempt)
    else:
        agenda = run(_BEGIN, job)
        # There is no total yet. It is `None` in Python, and zeros for the carry of a traced loop.
        make_attempt, total = _by_chosen_solver(run, attempt_by, solvers, agenda.attempt)

    def try_once(carry: tuple[Agenda, Result]) -> tuple[Agenda, Result]:
        agenda, earlier = carry
        return review_attempt(agenda, earlier, make_attempt(agenda.attempt))

    _, total = run.loop(lambda carry: run.read(carry[0].is_due), try_once, (agenda, total))
    return total


def begin(job: Job) -> Agenda:
    """The first attempt, in the same form as all later ones."""
    problem, first = job.problem, job.first
    start = with_zero_multipliers(problem, start_of(problem, job.settings.x0, first.start))
    attempt = first._replace(
        start=start,
        solver=jnp.int32(job.settings.solver),
        is_warm=jnp.array(first.start is not None),
    )
    notes: list[Note] = []
    for rule in reversed(rules_for(job)):  # An inner rule amends what the outer ones want.
        attempt, note = rule.begin(attempt)
        notes.insert(0, note)
    yes = jnp.array(True)
    return Agenda(attempt=attempt, is_due=yes, is_first=yes, notes=tuple(notes))


def review(job: Job, agenda: Agenda, earlier: Result, latest: Result) -> tuple[Agenda, Result]:
    """Add the `latest` attempt to the `earlier` ones, and ask the rules for the next.

    It returns the new agenda, and the result of all attempts so far. Every rule is evaluated, but
    the answers of those after the first that proposes are discarded.
    """
    rules, attempt = rules_for(job), agenda.attempt
    for rule in rules:
        latest = rule.complete(latest)
    total = add_attempt(earlier, latest, attempt=attempt, is_first=agenda.is_first)
    left = job.first.max_iterations - total.counts.iterations
    default = _ordinary_attempt(job, attempt, left)

    is_open = ~has_status(latest, Status.TIME_LIMIT)  # Whether a rule may still propose.
    following, notes, proposers = default, [], []
    for rule, note in zip(rules, agenda.notes, strict=True):
        situation = Situation(
            attempt=attempt, latest=latest, earlier=earlier, total=total, left=left, default=default
        )
        proposal = rule.review(note, situation)
        total = select(is_open, proposal.total, total)
        notes.append(select(is_open, proposal.note, note))
        proposers.append(is_open & proposal.is_made)
        following = select(proposers[-1], proposal.attempt, following)
        is_open &= ~proposal.is_made
    following, notes = _start_inner_rules_over(rules, proposers, following, notes)

    # If another attempt is wanted, only a limit can end the solve here. An attempt that is due
    # will replace the status TIME_LIMIT, so the user sees it only if the clock ends the loop first.
    is_wanted = functools.reduce(jnp.logical_or, proposers)
    is_due = is_wanted & (left > 0)
    total = with_status(total, Status.MAX_ITERATIONS, where=is_wanted)
    total = with_status(total, Status.TIME_LIMIT, where=is_due)
    # Under `vmap`, a lane that is done still runs beside the others. It must take no steps.
    allowed = jnp.where(is_due, jnp.minimum(following.max_iterations, left), 0)
    following = following._replace(max_iterations=allowed)
    agenda = Agenda(attempt=following, is_due=is_due, is_first=jnp.array(False), notes=tuple(notes))
    return agenda, total


def _ordinary_attempt(job: Job, last: Attempt, left: Count) -> Attempt:
    """An attempt by the job's first solver, with all of the players' risk and all that is left."""
    whole_risk = Risk(part=jnp.ones_like(job.first.tol), is_following=jnp.array(False))
    return last._replace(
        max_iterations=left,
        tol=job.first.tol,
        solver=jnp.int32(job.settings.solver),
        is_warm=jnp.array(False),
        risk=None if last.risk is None else whole_risk,
        resumption=last.resumption and last.resumption._replace(is_wanted=jnp.array(False)),
    )


def _start_inner_rules_over(
    rules: list[Rule], proposers: list[Flag], attempt: Attempt, notes: list[Note]
) -> tuple[Attempt, list[Note]]:
    """Let the rules before the one that has proposed this attempt begin anew with it."""
    notes, must_restart = list(notes), jnp.array(False)
    for index in reversed(range(len(rules) - 1)):  # From the outside in.
        outer = index + 1
        must_restart |= proposers[outer] & rules[outer].restarts_inner_rules
        begun = rules[index].begin(attempt)
        attempt, notes[index] = select(must_restart, begun, (attempt, notes[index]))
    return attempt, notes


def _by_chosen_solver(
    run: Runner,
    attempt_by: Callable[[SolverKind, Attempt], Result],
    solvers: list[SolverKind],
    example: Attempt,
) -> tuple[Callable[[Attempt], Result], Result]:
    """A function that makes an attempt by the solver that it names, and a placeholder result.

    Each solver is traced once, and in a plain call is compiled only if an attempt names it.
    """
    functions, placeholders = zip(
        *(run.with_placeholder(functools.partial(attempt_by, kind), example) for kind in solvers),
        strict=True,
    )
    if len(solvers) == 1:
        return functions[0], placeholders[0]

    # The solvers are sorted, so any that returns a state of ADMM comes last.
    placeholder = placeholders[-1]

    def run_instead(function: Callable[[Attempt], Result], attempt: Attempt, old: Result) -> Result:
        new = function(attempt)
        return new if old is None or new.admm is not None else new._replace(admm=old.admm)

    def make_attempt(attempt: Attempt) -> Result:
        result = placeholder
        for solver, function in zip(solvers, functions, strict=True):
            is_chosen: AnyFlag = run.read(attempt.solver) == int(solver)
            result = run.when(is_chosen, functools.partial(run_instead, function, attempt), result)
        return result

    return make_attempt, placeholder


_BEGIN = JittedStep(begin)
_REVIEW = JittedStep(review)
