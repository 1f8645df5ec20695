"""Solvers of a sparse `Programme`. Each returns its variables and its seconds, without set-up."""

import time

import clarabel
import numpy as np
import piqp
from scipy import optimize, sparse

from ..harness import SelfTimed


def _clocked(solve):
    start = time.perf_counter()
    return SelfTimed(np.array(solve()), time.perf_counter() - start)


def _upper_triangle(programme):
    size = len(programme.cost)
    given = sparse.csc_matrix((size, size)) if programme.curvature is None else programme.curvature
    return sparse.csc_matrix(sparse.triu(given))


def by_highs(programme, tol):
    """Its interior-point method, through SciPy."""
    bounds = np.column_stack([programme.lower, np.inf + programme.lower])
    given = (programme.cost, programme.matrix, programme.limit)
    options = {"ipm_optimality_tolerance": tol}
    return _clocked(
        lambda: optimize.linprog(*given, bounds=bounds, method="highs-ipm", options=options).x
    )


def by_piqp(programme, tol):
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tol
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tol / 10
    matrix = sparse.csc_matrix(programme.matrix)
    solver.setup(
        _upper_triangle(programme),
        programme.cost,
        G=matrix,
        h_u=programme.limit,
        x_l=programme.lower,
    )
    return _clocked(lambda: (solver.solve(), solver.result.x)[1])


def by_clarabel(programme, tol):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    matrix = sparse.csc_matrix(sparse.vstack([programme.matrix, -sparse.eye(len(programme.cost))]))
    limit = np.r_[programme.limit, -programme.lower]
    cones = [clarabel.NonnegativeConeT(len(limit))]
    solver = clarabel.DefaultSolver(
        _upper_triangle(programme), programme.cost, matrix, limit, cones, settings
    )
    return _clocked(lambda: solver.solve().x)


SOLVERS = {"HiGHS": by_highs, "PIQP": by_piqp, "Clarabel": by_clarabel}
