"""Each block's penalty (the paper's rho): a number, or a matrix that follows the game.

A slack block wants its own share of the game's curvature. A block that binds wants far more than
the whole of it across its constraints, and no more than its share along them.
"""

import os
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._problem.scenarios import Scenarios
from .._runtime.arrays import positive_or

# Across a binding row, in multiples of the game's curvature there.
_STIFFNESS = float(os.environ.get("KAPPA", 10))
# The least curvature to count on, in the units of a variable: where there is some, and none.
_FLOOR_IF_CURVED, _FLOOR_IF_LINEAR = float(os.environ.get("FLOOR", 0.02)), 0.5
_FREE_CHANGES = int(os.environ.get("FREE", 6))  # Penalties may change at each of the first 2^6 iterations.


class Scales(NamedTuple):
    """The units of the whole game at some point, and its curvature there."""

    length: Float[Array, " n"]
    force: Float[Array, " n"]
    row: Float[Array, " m"]
    curvature: Float[Array, "n n"]


class Penalty(NamedTuple):
    """Block j's penalty is `share[j] * base + normals[j]' normals[j]`.

    Attributes:
        inverse: That of `base`.
        stiff: The rows that `normals` stand for. Both are `None` for a fixed penalty.
    """

    base: Float[Array, "n n"]
    inverse: Float[Array, "n n"]
    share: Float[Array, " S"]
    normals: Float[Array, "S k n"] | None
    stiff: Bool[Array, "S m"] | None

    @classmethod
    def fixed(cls, scenarios: Scenarios, rho: Array, n: int) -> "Penalty":
        dtype = scenarios.weights.dtype
        rho, identity = rho.astype(dtype), np.eye(n, dtype=dtype)
        return cls(rho * identity, identity / rho, scenarios.real.astype(dtype), None, None)

    @classmethod
    def adaptive(cls, scenarios: Scenarios, scales: Scales, k: int) -> "Penalty":
        share = jnp.where(scenarios.real, (scenarios.weights + 1 / scenarios.count) / 2, 0)
        normals = jnp.zeros((len(share), k, len(scales.length)), share.dtype)
        return cls(*metric(scales), share, normals, jnp.zeros((len(share), len(scales.row)), bool))

    def times(self, vectors: Float[Array, "S n"]) -> Float[Array, "S n"]:
        """Each block's penalty times its vector."""
        if self.normals is None:
            return (self.base[0, 0] * self.share)[:, None] * vectors
        across = (self.normals * vectors[:, None, :]).sum(2)
        stiff = (self.normals * across[:, :, None]).sum(1)
        return self.share[:, None] * (vectors @ self.base) + stiff

    def matrix(self, share: Array, normals: Array | None) -> Float[Array, "n n"]:
        """That of one block, given its share and its normals."""
        return share * self.base + (0 if normals is None else normals.T @ normals)

    def over_total(self, scenarios: Scenarios, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        """The vector divided by the sum of all blocks' penalties."""
        if self.normals is None:
            return vector / (self.base[0, 0] * scenarios.count)
        flat = self.normals.reshape(-1, len(vector))
        total = self.base + scenarios.sum((flat.T @ flat)[None])
        root = jnp.sqrt(jnp.diagonal(total))
        return jnp.linalg.solve(total / root[:, None] / root[None, :], vector / root) / root

    def across(self, gradients: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """The normals for binding rows with these gradients."""
        compliance = ((gradients @ self.inverse) * gradients).sum(1)
        return gradients * jnp.sqrt(_STIFFNESS / positive_or(compliance, jnp.inf))[:, None]


def metric(scales: Scales) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """The positive definite matrix with the curvature's singular values, and its inverse."""
    root = jnp.sqrt(scales.force) / jnp.sqrt(scales.length)
    both = root[:, None] * root[None, :]
    scaled = scales.curvature / both
    squares, vectors = jnp.linalg.eigh(scaled.T @ scaled)
    values = jnp.sqrt(jnp.maximum(squares, 0))
    values = jnp.maximum(values, jnp.maximum(_FLOOR_IF_CURVED, _FLOOR_IF_LINEAR - 5 * values[-1]))
    powers = jnp.stack([values, 1 / values])
    base, inverse = (vectors[None] * powers[:, None, :]) @ vectors.T
    return base * both, inverse / both


def is_due(iteration: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether penalties may change. That grows rarer, leaving ever longer runs of plain ADMM."""
    doublings = jnp.log2(iteration + 1.0).astype(jnp.int32) + 1 - _FREE_CHANGES
    return iteration % (1 << jnp.maximum(doublings, 0)) == 0
