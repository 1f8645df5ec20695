"""The rows' Jacobian in x. A row often has few of x's variables, as a plant's limit has one."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.arrays import pytree, static
from .parts import IndexGroups
from .tiles import Tiles, along_axis, map_tiles, matvec, stored


@pytree
class Coupling:
    """Of each row only the w entries in its `columns`, or all n if that is `None`."""

    values: Float[Array, "#T m w #c"]
    columns: IndexGroups | None = static(default=None)
    size: int = static(default=0)

    @classmethod
    def of(cls, whole: Float[Array, "#T m n #c"], columns: IndexGroups | None) -> "Coupling":
        """One that all scenarios share is too small to gain anything."""
        if columns is None or whole.shape[3] == 1:
            return cls(whole)
        return cls(columns.of_each_row(whole) * columns.real, columns, whole.shape[2])

    def where(self, kept: Bool[Array, "1 m n 1"]) -> "Coupling":
        kept = kept if self.columns is None else self.columns.of_each_row(kept)
        return dataclasses.replace(self, values=jnp.where(kept, self.values, 0))

    def spread(self, values: Float[Array, "T m w c"]) -> Float[Array, "T m n c"]:
        """With every entry in its own column."""
        if self.columns is None:
            return values
        whole: Any = 0
        for k, column in enumerate(np.transpose(self.columns.table)):
            own = column[None, :, None, None] == np.arange(self.size)[:, None]
            whole = jnp.where(own, values[:, :, k, None], whole)
        return whole

    def times(self, x: Float[Array, "1 n 1"]) -> Float[Array, "T m c"]:
        if self.columns is None:
            return matvec(self.values, x)
        return along_axis(self.values * self.columns.split(x), 2)

    def total_across(self, tiles: Tiles, vector: Float[Array, "T m c"]) -> Float[Array, "1 n 1"]:
        """The weighted sum of each scenario's vector times its matrix."""
        if self.columns is None:
            return tiles.total_across(vector, self.values)
        each = self.values @ (tiles.weight * vector)[..., None]
        return tiles.reduce_over_tiles(self.spread(each).sum(1))

    def summed(self, weights: Float[Array, "T m c"], other: "Coupling") -> Float[Array, "1 n n 1"]:
        """The sum over this device's scenarios of self' weights other."""
        a, b = self.values, other.values
        if a.shape[3] == b.shape[3] == 1:
            weights = weights.sum(2, keepdims=True)

        def one(a: Array, weights: Array, b: Array) -> Array:
            a, b = a * weights[:, :, None], jnp.broadcast_to(b, (*b.shape[:3], weights.shape[2]))
            if self.columns is None and other.columns is None:
                a, b = (jax.lax.collapse(own[0].swapaxes(0, 1), 1, 3) for own in (a, b))
                return (stored(a) @ stored(b).T)[None, :, :, None]
            each = self.spread(jnp.einsum("tlic,tljc->tlij", a, b)).swapaxes(2, 3)
            return other.spread(each).sum(1).swapaxes(1, 2)[..., None]

        return map_tiles(one, a, weights, b).sum(0, keepdims=True)
