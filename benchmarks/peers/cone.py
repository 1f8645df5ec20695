"""Clarabel on the cone program that the rendezvous game is equivalent to."""

import time

import clarabel
import numpy as np
from scipy import sparse

from ..harness import SelfTimed
from ..reference import Rendezvous, generate_constraints


def _program(model, index):
    offset, limit, (horizon, _, n) = model.offset[index], model.limit[index], model.reach.shape
    count = len(offset)
    # Small programs are quicker to assemble densely.
    stack = (lambda blocks: sparse.csc_matrix(np.vstack(blocks))) if count < 50 else _sparse_stack
    ball = np.concatenate([np.zeros((horizon, 1, n)), -model.reach], 1).reshape(-1, n)
    matrix = stack([model.reach.reshape(-1, n)] * count + [np.eye(n), -np.eye(n)] + [ball] * count)
    centres = np.column_stack([np.ones(count), offset])
    right = [np.tile(limit - offset, horizon), model.upper, -model.lower, np.tile(centres, horizon)]
    cones = [clarabel.NonnegativeConeT(2 * horizon * count + 2 * n)]
    cones += [clarabel.SecondOrderConeT(3)] * (horizon * count)
    hessian = sparse.csc_matrix(np.triu(model.hessian))
    return hessian, model.linear, matrix, np.concatenate([r.ravel() for r in right]), cones


def _sparse_stack(blocks):
    made = {id(block): block for block in blocks}
    made = {key: sparse.csr_matrix(block) for key, block in made.items()}
    return sparse.vstack([made[id(block)] for block in blocks]).tocsc()


def _solve(program, tol):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    solver = clarabel.DefaultSolver(*program, settings)
    start = time.perf_counter()
    result = solver.solve()
    seconds = time.perf_counter() - start
    return SelfTimed(
        np.where(result.status == clarabel.SolverStatus.Solved, result.x, np.nan), seconds
    )


def plain(model, tol=1e-10):
    """All scenarios at once. Averaging, assembling and constructing the solver are not timed."""
    program = _program(model, slice(None))
    return lambda: _solve(program, tol)


def generated(scenarios, dt, horizon, tol):
    """Constraint generation, timed from the raw scenarios as our solver is."""

    def run():
        model = Rendezvous(scenarios, dt, horizon)
        return generate_constraints(model, lambda index: _solve(_program(model, index), tol).value)

    return run
