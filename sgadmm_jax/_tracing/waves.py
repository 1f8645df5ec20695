"""A sine and a cosine that XLA computes only once, however often their result is used.

XLA takes sines and cosines for cheap, so it fuses them into each of their consumers. In a Jacobian,
that computes each again for every column. But XLA does not repeat a division. So here they are
divided by a one that is hidden behind an `optimization_barrier`.

The derivative must be written in the same way, and a `custom_jvp` is lost when a loop is
differentiated twice. So this is a primitive of its own, called "wave". `evaluation` uses it for
every `sin` and `cos` in the user's functions.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike

# The functions that `wave` replaces, by the names of their primitives.
FUNCTIONS = {"sin": jax.lax.sin, "cos": jax.lax.cos}
_WAVE = Primitive("wave")


def wave(name: str, angle: ArrayLike) -> Array:
    """The sine of the angle if `name` is "sin", and its cosine if it is "cos"."""
    return _WAVE.bind(angle, name=name)


def _evaluate(angle: Array, name: str) -> Array:
    return FUNCTIONS[name](angle)


def _divide_by_hidden_one(angle: Array, name: str) -> Array:
    """What the primitive is compiled as."""
    return _evaluate(angle, name) / jax.lax.optimization_barrier(jnp.ones_like(angle))


def _jvp_rule(tangent: Array, angle: Array, name: str) -> Array:
    derivative = wave("cos", angle) if name == "sin" else -wave("sin", angle)
    return tangent * derivative


def _batching_rule(
    operands: Sequence[Array], batch_axes: Sequence[int], name: str
) -> tuple[Array, int]:
    """The primitive works entry by entry, so the batch axis stays where it is."""
    return wave(name, operands[0]), batch_axes[0]


_WAVE.def_impl(_evaluate)
_WAVE.def_abstract_eval(lambda angle, name: angle)
ad.defjvp(_WAVE, _jvp_rule)
batching.primitive_batchers[_WAVE] = _batching_rule
mlir.register_lowering(_WAVE, mlir.lower_fun(_divide_by_hidden_one, multiple_results=False))
