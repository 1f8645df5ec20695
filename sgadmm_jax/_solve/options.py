"""The keywords of `solve`, and their checks.

`solve` and the calls that pass keywords on to it gather them in one `Options`. It is checked once
the game has been traced, since the defaults depend on the precision.
"""

from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._admm.method import Method
from .._model.scalars import SIZE_LIMIT, positive_number, positive_scalar, whole_number
from .._results.fields import SolutionFields
from .._runtime.precision import Precision
from .._runtime.scalars import AnyFlag, Count
from .._tracing.integers import LARGEST_INT32
from .methods import AnyMethod, Newton

_DEFAULT_METHOD = Newton()
_INTERNAL = ("is_held", "recourse", "takes_steps", "num_live")


class Options(NamedTuple):
    """The keywords of `solve`, which documents them, and four that only the package itself gives.

    Attributes:
        is_held: Whether the first stage x is fixed, as in `respond`. One scenario's failure then
            says nothing of the others.
        recourse: A start for the second stage, with a row for each scenario.
        takes_steps: If false, no iteration is allowed. It may be traced, so that one call can
            compile a program and do no more.
        num_live: If given, only so many of the scenarios count, and the others are padding.
    """

    tol: Any = None
    max_iterations: int = 2000
    method: Any = None
    warm_start: SolutionFields | None = None
    mesh: Mesh | None = None
    progress: bool = False
    history: bool = False
    reference: SolutionFields | None = None
    smoothing: Any = None
    failed_derivative: str = "nan"
    size_limit: int = SIZE_LIMIT
    time_limit: float | None = None
    relaxation: Any = None
    is_held: bool = False
    recourse: PyTree = None
    takes_steps: AnyFlag = True
    num_live: Count | None = None

    @classmethod
    def of(cls, keywords: dict[str, Any]) -> "Options":
        """From keywords that a user has given, which must be those of `solve`."""
        for name in sorted(keywords):
            if name not in cls._fields or name in _INTERNAL:
                raise TypeError(f"{name}: expected a keyword of solve")
        return cls(**keywords)

    def checked(self, dtype: np.dtype) -> "Options":
        """The same options, with the defaults filled in, and each number in its proper type."""
        _check_instance("mesh", self.mesh, Mesh, "Mesh")
        _check_instance("warm_start", self.warm_start, SolutionFields, "Solution")
        _check_instance("reference", self.reference, SolutionFields, "Solution")
        if self.failed_derivative not in ("nan", "zero"):
            raise ValueError(
                f"failed_derivative: expected 'nan' or 'zero', got {self.failed_derivative!r}"
            )

        smoothing, relaxation, seconds = self.smoothing, self.relaxation, self.time_limit
        if smoothing is not None:
            smoothing = positive_scalar(smoothing, "smoothing", dtype, zero=True)
        if relaxation is not None:
            relaxation = positive_scalar(relaxation, "relaxation", dtype)
        if smoothing is not None and relaxation is not None:
            raise ValueError("smoothing and relaxation: expected at most one, got both")
        tol = Precision.of(dtype).tol if self.tol is None else self.tol
        return self._replace(
            tol=positive_scalar(tol, "tol", dtype),
            max_iterations=min(
                whole_number(self.max_iterations, "max_iterations", 0), LARGEST_INT32
            ),
            method=method_of(self.method),
            progress=bool(self.progress),
            history=bool(self.history) or self.reference is not None,
            smoothing=smoothing,
            relaxation=relaxation,
            size_limit=whole_number(self.size_limit, "size_limit"),
            time_limit=None if seconds is None else positive_number(seconds, "time_limit"),
        )


def method_of(given: AnyMethod | Method | None) -> Method:
    """The `method=` of a call, as the solver reads it."""
    if isinstance(given, Method):  # The options have been checked before.
        return given
    _check_instance("method", given, AnyMethod, "ADMM, Newton or ScenarioADMM")
    return (_DEFAULT_METHOD if given is None else given)._for_solver()


def _check_instance(name: str, value: object, kind: type, kind_name: str) -> None:
    if value is not None and not isinstance(value, kind):
        raise TypeError(f"{name}: expected an instance of {kind_name}, got {value!r}")
