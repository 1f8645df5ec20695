"""Sines and cosines that are computed once.

XLA takes them for cheap, and would compute each again for every column of a Jacobian. It does not
repeat a division, so they are divided by a one that it cannot see. That needs a primitive: a custom
rule is lost when a loop is differentiated twice.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

NAMES = ("sin", "cos")
_WAVE = Primitive("wave")


def wave(name: str, angle: Any) -> Array:
    """The function of that name."""
    return _WAVE.bind(angle, name=name)


def _plain(angle: Array, name: str) -> Array:
    return getattr(jax.lax, name)(angle)


def _guarded(angle: Array, name: str) -> Array:
    return _plain(angle, name) / jax.lax.optimization_barrier(jnp.ones_like(angle))


def _change(change: Array, angle: Array, name: str) -> Array:
    return change * (wave("cos", angle) if name == "sin" else -wave("sin", angle))


def _batched(angles: Any, axes: Any, name: str) -> tuple[Array, Any]:
    return wave(name, *angles), axes[0]


_WAVE.def_impl(_plain)
_WAVE.def_abstract_eval(lambda angle, name: angle)
ad.defjvp(_WAVE, _change)
batching.primitive_batchers[_WAVE] = _batched
mlir.register_lowering(_WAVE, mlir.lower_fun(_guarded, multiple_results=False))
