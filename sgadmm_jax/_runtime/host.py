"""Call NumPy code from a compiled program, without losing precision on the way.

The sparse back end factorises on the host through this module. JAX runs a callback on a thread of
its own, and converts the arguments and the result under that thread's settings. The thread does
not see a `with jax.enable_x64(True):` around the solve, so it would round float64 to float32.
Floating-point arrays therefore cross as 32-bit words, which no setting changes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array


def call_on_host(function: Callable[..., np.ndarray], first: Array, *others: ArrayLike) -> Array:
    """Evaluate `function(first, *others)`, whose result has the shape and the type of `first`.

    Under `vmap` the function is called once for each lane. The call has no derivative.
    """
    arguments = [jnp.asarray(argument) for argument in (first, *others)]
    array_types = [(argument.shape, argument.dtype) for argument in arguments]
    packed = [_as_words(argument) for argument in arguments]
    packed_result = jax.ShapeDtypeStruct(packed[0].shape, packed[0].dtype)

    def callback(*packed_arguments: Array) -> np.ndarray:
        arrays = [
            np.ravel(np.asarray(words)).view(dtype).reshape(shape)
            for words, (shape, dtype) in zip(packed_arguments, array_types, strict=True)
        ]
        return np.ravel(function(*arrays)).view(packed_result.dtype).reshape(packed_result.shape)

    result = jax.pure_callback(callback, packed_result, *packed, vmap_method="sequential")
    return jax.lax.bitcast_convert_type(result, first.dtype)


def _as_words(array: Array) -> Array:
    """The bits of a 64-bit array as pairs of words along a new last axis. Others are unchanged."""
    return jax.lax.bitcast_convert_type(array, np.uint32) if array.dtype.itemsize == 8 else array
