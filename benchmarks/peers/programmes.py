"""HiGHS, PIQP and Clarabel, as solvers of a sparse `recourse.Programme`.

`staged.best_peer` calls them through `SOLVERS`. Each returns the variables and the seconds of the
solve, without its set-up. The variables are NaN unless the solver reports success.
"""

import functools
import time

import clarabel
import highspy
import numpy as np
import piqp
from scipy import sparse

from ..harness import SelfTimed

_HIGHS_SECONDS = 60.0


def _time_solve(solve, read_answer):
    """Time `solve()`. `read_answer` takes its result, and gives the variables and their success."""
    start = time.perf_counter()
    result = solve()
    seconds = time.perf_counter() - start
    x, is_solved = read_answer(result)
    return SelfTimed(value=np.where(is_solved, np.array(x), np.nan), seconds=seconds)


def _upper_triangle(programme):
    """That of the cost's Hessian, which is zero in a linear programme."""
    if programme.curvature is None:
        return sparse.csc_matrix((len(programme.cost),) * 2)
    return sparse.csc_matrix(sparse.triu(programme.curvature))


def _upper_bounds(programme):
    return np.full(len(programme.cost), np.inf) if programme.upper is None else programme.upper


def by_highs(method, programme, tol):
    """Solve by HiGHS, with the `method` "ipm" or "simplex"."""
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("solver", method)
    solver.setOptionValue("ipm_optimality_tolerance", tol)
    solver.setOptionValue("time_limit", _HIGHS_SECONDS)

    matrix = sparse.csc_matrix(programme.matrix)
    is_equality = np.arange(matrix.shape[0]) < programme.equal
    model = highspy.HighsLp()
    model.num_row_, model.num_col_ = matrix.shape
    model.col_cost_ = programme.cost
    model.col_lower_ = programme.lower
    model.col_upper_ = _upper_bounds(programme)
    model.row_lower_ = np.where(is_equality, programme.limit, -np.inf)
    model.row_upper_ = programme.limit
    model.a_matrix_.start_ = matrix.indptr
    model.a_matrix_.index_ = matrix.indices
    model.a_matrix_.value_ = matrix.data
    solver.passModel(model)
    if programme.curvature is not None:
        lower = sparse.csc_matrix(_upper_triangle(programme).T)
        layout = int(highspy.HessianFormat.kTriangular)
        solver.passHessian(
            lower.shape[0], lower.nnz, layout, lower.indptr, lower.indices, lower.data
        )

    def read_answer(_):
        is_optimal = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return solver.getSolution().col_value, is_optimal

    return _time_solve(solver.run, read_answer)


def by_piqp(system, programme, tol):
    """Solve by PIQP, with the `piqp.KKTSolver` that `system` names."""
    solver = piqp.SparseSolver()
    solver.settings.kkt_solver = getattr(piqp.KKTSolver, system)
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tol
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tol / 10
    matrix = sparse.csc_matrix(programme.matrix)
    k = programme.equal
    solver.setup(
        _upper_triangle(programme),
        programme.cost,
        A=matrix[:k],
        b=programme.limit[:k],
        G=matrix[k:],
        h_u=programme.limit[k:],
        x_l=programme.lower,
        x_u=_upper_bounds(programme),
    )
    return _time_solve(solver.solve, lambda status: (solver.result.x, status == piqp.PIQP_SOLVED))


def by_clarabel(programme, tol):
    """Solve by Clarabel. The programme must have no upper bounds and no equalities."""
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
    return _time_solve(solver.solve, lambda r: (r.x, r.status == clarabel.SolverStatus.Solved))


# Each peer's settings, of which the fastest counts.
SOLVERS = {
    "HiGHS": [functools.partial(by_highs, method) for method in ("ipm", "simplex")],
    "PIQP": [functools.partial(by_piqp, system) for system in ("sparse_ldlt", "sparse_ldlt_cond")],
    "PIQP, uncondensed": [functools.partial(by_piqp, "sparse_ldlt")],  # For dense constraints.
    "Clarabel": [by_clarabel],
}
