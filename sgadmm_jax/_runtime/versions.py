"""Warn about the releases of jaxlib that are known to compile programs wrongly.

The package's requirements exclude these releases, but an installer can be told to ignore that.
A wrong sum inside a user's function is invisible to the solver, which would call the result
solved. So `prepare`, through which every game passes, checks the version.
"""

import functools

import jaxlib

from .warn import warn_at_caller

# Keep this in step with the requirements in pyproject.toml. A test compares the two.
FAULTY_RELEASES = {
    "0.10.2": "gets some sums over more than 16,384 rows wrong on a CPU (JAX issue 39103)",
    "0.11.0": "crashes on some float32 sums of seven or more axes on a CPU (JAX issue 39257)",
}


@functools.cache
def warn_once_if_jaxlib_is_faulty() -> None:
    """Issue a `RuntimeWarning` on the first call in a process, if jaxlib is a faulty release."""
    version = jaxlib.__version__
    if version in FAULTY_RELEASES:
        warn_at_caller(
            f"jaxlib {version} {FAULTY_RELEASES[version]}, so sgadmm_jax does not support it. "
            "Install jax and jaxlib 0.10.1, or 0.11.1 or later.",
            RuntimeWarning,
        )
