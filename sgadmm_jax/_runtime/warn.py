"""Issue warnings that point at the user's own line, however deep in the package they arise.

`warnings.warn` takes a fixed `stacklevel`. But the same warning can be reached from several public
functions, each through another number of frames. So the level is counted when it is needed.
"""

import inspect
import warnings


def warn_at_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning, and attribute it to the innermost frame that is outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("sgadmm_jax."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
