"""Trace a user's function once, and lift the values it closes over into a pytree."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ._game import Function


class Traced(eqx.Module):
    """A function of `(x, theta)` whose hidden values are leaves, so they can be differentiated.

    Equinox's closure conversion would do, but it refuses arguments whose sharding differs from
    that of its examples, as happens inside `shard_map`.
    """

    constants: list[Any]
    jaxpr: Any = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, name: str, function: Function | None, x: Any, theta: Any) -> None:
        dtype = jax.tree.leaves(x)[0].dtype

        def cast(leaf: Any) -> Array:
            kind = jnp.result_type(leaf)
            if not (jnp.issubdtype(kind, jnp.floating) or jnp.issubdtype(kind, jnp.integer)):
                raise TypeError(
                    f"{name}: expected it to return real numbers, got dtype {kind}. "
                    "Write a <= b as a - b."
                )
            return jax.lax.convert_element_type(leaf, dtype)

        def call(x: Any, theta: Any) -> Any:
            if function is None:
                return None
            try:
                result = function(x, theta)
            except Exception as error:
                error.add_note(f"Raised while tracing {name}(x, theta), x a tuple of {len(x)}.")
                raise
            if result is None:
                raise TypeError(f"{name}: expected it to return numbers, got None")
            return jax.tree.map(cast, result)

        plain = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (x, theta))
        closed, shapes = jax.make_jaxpr(call, return_shape=True)(*plain)
        self.constants = [jnp.asarray(constant) for constant in closed.consts]
        self.jaxpr, self.structure = closed.jaxpr, jax.tree.structure(shapes)

    @property
    def output(self) -> PyTree:
        """The result's shapes and types."""
        return jax.tree.unflatten(self.structure, [var.aval for var in self.jaxpr.outvars])

    def __call__(self, x: Any, theta: Any) -> PyTree:
        leaves = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves((x, theta)))
        return jax.tree.unflatten(self.structure, leaves)
