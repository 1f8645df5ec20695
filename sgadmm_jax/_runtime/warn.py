"""Issue warnings that point at the user's own line, however deep in the package they arise."""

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
