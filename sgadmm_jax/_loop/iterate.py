"""The first part of a turn: linearise the game at the point, and measure it there.

A *turn* is one cycle of the solver's loop, which evaluates a point, checks it and moves. A *round*
is one Newton search to its end, or one run of ADMM's iterations. The *phase* says which problem the
rounds are solving. In most it is the game, but restoration minimises the violation of the
constraints, so its problem is *costless*. The *formulation* lays that problem out as a point.
"""

import jax.numpy as jnp
import numpy as np

from .._newton.scaling import equilibrate
from .._newton.search import Outcome
from .._newton.stopping import errors_at
from .._newton.terms import terms_of
from .._problem.formulation import Formulation, Query
from .inputs import Inputs
from .phases import Phase, is_costless
from .solver import Solver
from .state import Iterate, State


def evaluate(formulation: Formulation, solver: Solver, state: State, inputs: Inputs) -> Iterate:
    """The problem of the present phase at the state's point, with its errors and its scaling."""
    query = _query(solver, state, inputs)
    evaluation = formulation.evaluate(state.point, state.memory, query)
    linearisation = evaluation.linearisation

    terms = terms_of(linearisation)
    may_stop = evaluation.is_complete & ~query.is_costless
    errors = errors_at(linearisation, terms, query.tol, may_stop=may_stop)

    scheme = solver.scaling_scheme(state, query, evaluation, errors)
    scaling = equilibrate(linearisation, terms, scheme)
    primal_scales = scaling.unknowns[: formulation.num_variables]
    return Iterate(
        query=query,
        evaluation=evaluation,
        terms=terms,
        errors=errors,
        scheme=scheme,
        scaling=scaling,
        first_scales=jnp.where(state.progress.has_finite_point, state.first_scales, primal_scales),
    )


def _query(solver: Solver, state: State, inputs: Inputs) -> Query:
    """The phase, as a formulation needs to know it.

    A flag that this solver can never change is a constant, so that XLA drops what depends on it.
    """
    progress, never = state.progress, jnp.asarray(np.False_)
    opens_round = progress.outcome != Outcome.RUNNING if solver.has_long_rounds else ~never
    return Query(
        opens_round=opens_round,
        follows_step=progress.follows_step,
        follows_failure=progress.outcome == Outcome.FAILED,
        follows_interruption=progress.outcome == Outcome.INTERRUPTED,
        resets_multipliers=progress.resets_multipliers & opens_round,
        is_costless=is_costless(progress.phase) if solver.can_restore else never,
        keeps_constraints=progress.phase == int(Phase.CERTIFY) if solver.can_restore else never,
        is_recourse_only=progress.phase == int(Phase.RECOURSE),
        is_held=inputs.settings.is_held,
        tol=inputs.attempt.tol,
    )
