"""Clarabel on the cone program that the rendezvous game is equivalent to.

`plain` and `generated` each return a function with no arguments, which does the work to be timed.
A `model` is a `reference.Rendezvous`.
"""

import time

import clarabel
import numpy as np
from scipy import sparse

from ..harness import SelfTimed
from ..reference import Rendezvous, generate_constraints

_FEW_SCENARIOS = 50  # With fewer, the matrix is quicker to assemble densely.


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


def _program(model, index):
    """Clarabel's P, q, A, b and cones for the scenarios at `index`, with b - A x in the cones.

    The linear limits on the gaps come first, and then the bounds. Last, each scenario and step has
    the second-order cone |gap| <= 1.
    """
    offset = model.offset[index]
    count = len(offset)
    horizon, _, n = model.gap_jacobian.shape
    gap = model.gap_jacobian.reshape(-1, n)
    ball = np.concatenate([np.zeros((horizon, 1, n)), -model.gap_jacobian], 1).reshape(-1, n)
    blocks = [gap] * count + [np.eye(n), -np.eye(n)] + [ball] * count
    matrix = sparse.csc_matrix(np.vstack(blocks)) if count < _FEW_SCENARIOS else _stack(blocks)
    right_sides = [
        np.tile(model.limit[index] - offset, horizon),
        model.upper,
        -model.lower,
        np.tile(np.column_stack([np.ones(count), offset]), horizon),
    ]
    right = np.concatenate([side.ravel() for side in right_sides])
    cones = [clarabel.NonnegativeConeT(2 * horizon * count + 2 * n)]
    cones += [clarabel.SecondOrderConeT(3)] * (horizon * count)
    return sparse.csc_matrix(np.triu(model.hessian)), model.linear, matrix, right, cones


def _stack(blocks):
    """Stack dense blocks into a sparse matrix. A block that is repeated is converted only once."""
    distinct = {id(block): block for block in blocks}
    converted = {key: sparse.csr_matrix(block) for key, block in distinct.items()}
    return sparse.vstack([converted[id(block)] for block in blocks]).tocsc()


def _solve(program, tol):
    """The answer, which is NaN unless Clarabel reports success, and the seconds of the solve."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    solver = clarabel.DefaultSolver(*program, settings)
    start = time.perf_counter()
    result = solver.solve()
    seconds = time.perf_counter() - start
    is_solved = result.status == clarabel.SolverStatus.Solved
    return SelfTimed(value=np.where(is_solved, result.x, np.nan), seconds=seconds)
