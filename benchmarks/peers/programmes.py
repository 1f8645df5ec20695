"""Solvers of a sparse `Programme`. Each returns its variables and its seconds, without set-up.

The variables are NaN unless the solver reports success.
"""

import functools
import time

import clarabel
import highspy
import numpy as np
import piqp
from scipy import sparse

from ..harness import SelfTimed


def _clocked(solve, answer):
    """`answer` takes what `solve` returns, and gives the variables and whether they are solved."""
    start = time.perf_counter()
    result = solve()
    seconds = time.perf_counter() - start
    x, solved = answer(result)
    return SelfTimed(np.where(solved, np.array(x), np.nan), seconds)


def _upper_triangle(programme):
    size = len(programme.cost)
    given = sparse.csc_matrix((size, size)) if programme.curvature is None else programme.curvature
    return sparse.csc_matrix(sparse.triu(given))


def _upper(programme):
    return np.full(len(programme.cost), np.inf) if programme.upper is None else programme.upper


def by_highs(method, programme, tol):
    solver, model, matrix = highspy.Highs(), highspy.HighsLp(), sparse.csc_matrix(programme.matrix)
    options = {"output_flag": False, "solver": method, "ipm_optimality_tolerance": tol}
    for name, value in (options | {"time_limit": 60.0}).items():
        solver.setOptionValue(name, value)
    model.num_row_, model.num_col_ = matrix.shape
    model.col_cost_, model.col_lower_ = programme.cost, programme.lower
    model.col_upper_, model.row_upper_ = _upper(programme), programme.limit
    model.row_lower_ = np.where(
        np.arange(matrix.shape[0]) < programme.equal, programme.limit, -np.inf
    )
    entries = model.a_matrix_
    entries.start_, entries.index_, entries.value_ = matrix.indptr, matrix.indices, matrix.data
    solver.passModel(model)
    if programme.curvature is not None:
        lower = sparse.csc_matrix(_upper_triangle(programme).T)
        given = (lower.shape[0], lower.nnz, int(highspy.HessianFormat.kTriangular))
        solver.passHessian(*given, lower.indptr, lower.indices, lower.data)

    def answer(_):
        optimal = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return solver.getSolution().col_value, optimal

    return _clocked(solver.run, answer)


def by_piqp(system, programme, tol):
    solver = piqp.SparseSolver()
    solver.settings.kkt_solver = getattr(piqp.KKTSolver, system)
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tol
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tol / 10
    matrix, k = sparse.csc_matrix(programme.matrix), programme.equal
    solver.setup(
        _upper_triangle(programme),
        programme.cost,
        A=matrix[:k],
        b=programme.limit[:k],
        G=matrix[k:],
        h_u=programme.limit[k:],
        x_l=programme.lower,
        x_u=_upper(programme),
    )
    return _clocked(solver.solve, lambda status: (solver.result.x, status == piqp.PIQP_SOLVED))


def by_clarabel(programme, tol):
    assert programme.upper is None and not programme.equal
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    matrix = sparse.csc_matrix(sparse.vstack([programme.matrix, -sparse.eye(len(programme.cost))]))
    limit = np.r_[programme.limit, -programme.lower]
    cones = [clarabel.NonnegativeConeT(len(limit))]
    solver = clarabel.DefaultSolver(
        _upper_triangle(programme), programme.cost, matrix, limit, cones, settings
    )
    return _clocked(solver.solve, lambda r: (r.x, r.status == clarabel.SolverStatus.Solved))


# Each peer's settings, of which the fastest counts.
SOLVERS = {
    "HiGHS": [functools.partial(by_highs, method) for method in ("ipm", "simplex")],
    "PIQP": [functools.partial(by_piqp, system) for system in ("sparse_ldlt", "sparse_ldlt_cond")],
    "PIQP, uncondensed": [functools.partial(by_piqp, "sparse_ldlt")],  # For dense rows.
    "Clarabel": [by_clarabel],
}
