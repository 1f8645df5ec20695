"""The keywords of `solve`: their checks, and the settings that they make."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .._admm.algorithm import Rules
from .._extensive.ends import stage_layouts
from .._model.scalars import SIZE_LIMIT, positive_number, positive_scalar, whole_number
from .._problem.layout import Layout
from .._problem.problem import Problem
from .._problem.warm import Earlier
from .._reformulate.lifted import Staged
from .._runtime.arrays import cast
from .._runtime.mesh import Each
from .._runtime.precision import Precision
from .._tracing.integers import LIMIT
from .method import ADMM
from .settings import Settings
from .size import check_history_size
from .solution import Solution
from .status import Status

_DEFAULT = ADMM()


class Options(NamedTuple):
    """The keywords of `solve`, and some more.

    Attributes:
        held: Whether x is held, so that one scenario's failure says nothing of the others.
        fallback: Whether the method may have one.
        recourse: A start for the second stage with a row for each scenario.
        spent: The iterations that an earlier loop has taken.
        unsolved: Whether to stop before the first step, and trace no solver.
        live: See `Problem`.
    """

    tol: Any = None
    max_iterations: Any = 2000
    method: Any = None
    warm_start: Solution | None = None
    mesh: Mesh | None = None
    progress: bool = False
    history: bool = False
    reference: Solution | None = None
    smoothing: Any = None
    failed_derivative: str = "nan"
    size_limit: Any = SIZE_LIMIT
    time_limit: Any = None
    relaxation: Any = None
    held: bool = False
    fallback: bool = True
    recourse: Any = None
    spent: Any = 0
    unsolved: bool = False
    live: Any = None

    def checked(self, dtype: Any) -> "Options":
        """With the defaults filled in, and each number in its proper type."""
        kinds = {"method": ADMM, "mesh": Mesh, "warm_start": Solution, "reference": Solution}
        for name, kind in kinds.items():
            if (value := getattr(self, name)) is not None and not isinstance(value, kind):
                raise TypeError(f"{name}: expected an instance of {kind.__name__}, got {value!r}")
        if (failed := self.failed_derivative) not in ("nan", "zero"):
            raise ValueError(f"failed_derivative: expected 'nan' or 'zero', got {failed!r}")
        tol, smoothing, seconds = self.tol, self.smoothing, self.time_limit
        if smoothing is not None:
            smoothing = positive_scalar(smoothing, "smoothing", dtype, zero=True)
        relaxation = self.relaxation
        if relaxation is not None:
            relaxation = positive_scalar(relaxation, "relaxation", dtype)
            if smoothing is not None:
                raise ValueError("smoothing and relaxation: expected at most one, got both")
        return self._replace(
            relaxation=relaxation,
            tol=positive_scalar(Precision.of(dtype).tol if tol is None else tol, "tol", dtype),
            max_iterations=min(whole_number(self.max_iterations, "max_iterations", 0), LIMIT),
            method=self.method or _DEFAULT,
            history=bool(self.history) or self.reference is not None,
            smoothing=smoothing,
            size_limit=whole_number(self.size_limit, "size_limit"),
            time_limit=None if seconds is None else positive_number(seconds, "time_limit"),
        )


def settings_for(problem: Problem, x0: Float[Array, " n"], options: Options) -> Settings:
    """From options that have been checked."""
    method, most = options.method, options.max_iterations
    warm_start = _earlier(options.warm_start, problem, "warm_start")
    if options.recourse is not None:
        x = np.flatnonzero(~problem.lifted.base.later)  # type: ignore[attr-defined]
        unsolved: Any = np.int32(Status.STALLED)
        warm_start = Earlier((x0[x],), unsolved, None, Each(options.recourse))
    reference = _earlier(options.reference, problem, "reference")
    if reference is not None and reference.multipliers is None:
        raise ValueError(
            "reference: expected a solution of this game and these scenarios, got other shapes"
        )
    rules = Rules(method.subgame, method.rho, method._as_printed)
    entries = most + 1 if options.history else 0
    check_history_size(problem.variables, entries, options.size_limit)
    return Settings(
        x0, warm_start, reference, options.tol, cast(most - options.spent, np.dtype(np.int32)),
        method.stop_below, cast(options.held, np.dtype(bool)), rules,
        entries, bool(options.progress), method.screening, method.polish,
        method.fallback if options.fallback else False,
    )  # fmt: skip


def _earlier(solution: Solution | None, problem: Problem, name: str) -> Earlier | None:
    if solution is None:
        return None
    wanted, later, width = problem.model.decisions, 0, problem.rows
    added: Any = None
    if isinstance(problem, Staged):
        (wanted, second), roles = stage_layouts(problem), problem.lifted.roles
        later, width = second.size, problem.lifted.base.outputs.size
        each = int((roles.later & ~roles.original).sum())
        shared = int((~roles.original).sum()) - each
        added = [(shared,), (problem.count, each), (problem.count, problem.rows - width)]
    x, own = tuple(solution.x), solution.multipliers
    if Layout.of(x) != wanted:
        raise ValueError(
            f"{name}: expected decisions shaped like x0, "
            f"{wanted.structure.unflatten(wanted.shapes)}, got {jax.tree.map(np.shape, x)}"
        )
    rows = jax.tree.leaves((own.constraints, own.equalities, own.player_constraints))
    y = jax.tree.leaves(solution.y)
    fits = len(solution.binding) == problem.count
    fits &= sum(leaf.size for leaf in rows) == problem.count * width
    if not fits or sum(leaf.size for leaf in y) != problem.count * later:
        return Earlier(x, solution.status, None)
    same = [leaf.shape for leaf in jax.tree.leaves(solution._hidden)] == added
    return Earlier(x, solution.status, Each(rows), Each(y), solution._hidden if same else None)
