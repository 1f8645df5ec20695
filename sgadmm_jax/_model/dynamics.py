"""Roll one player's dynamics out over a horizon."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._runtime.arrays import concrete_or_none


class LinearDynamics(eqx.Module):
    """`next state = state_matrix @ state + control_matrix @ control + disturbance`.

    The matrices are the same at every step and in every scenario, so a whole trajectory is one
    matrix product, which compiles and runs several times faster than a step at a time.

    Args:
        state_matrix: Square, for a state that is a vector.
        control_matrix: With a column for each control.
        disturbance: `disturbance(theta)`, an array with a row for each step.
    """

    state_matrix: Float[ArrayLike, "states states"]
    control_matrix: Float[ArrayLike, "states controls"]
    disturbance: Callable[[Any], Float[Array, "T states"]] | None

    def __init__(
        self,
        state_matrix: Any,
        control_matrix: Any,
        disturbance: Callable[[Any], Array] | None = None,
    ) -> None:
        a, b = (
            jnp.asarray(m) if concrete_or_none(m) is None else np.asarray(m, float)
            for m in (state_matrix, control_matrix)
        )
        if a.ndim != 2 or a.shape[0] != a.shape[1]:
            raise ValueError(f"state_matrix: expected a square matrix, got shape {a.shape}")
        if b.ndim != 2 or len(b) != len(a):
            raise ValueError(f"control_matrix: expected {len(a)} rows, got shape {b.shape}")
        self.state_matrix, self.control_matrix, self.disturbance = a, b, disturbance


class Condensed(eqx.Module):
    """Linear dynamics as matrices from the start, the controls and the disturbances to states."""

    from_start: Float[ArrayLike, "states (T+1)*states"]
    from_controls: Float[ArrayLike, "T*controls (T+1)*states"]
    from_disturbance: Float[ArrayLike, "T*states (T+1)*states"] | None
    disturbance: Callable[[Any], Array] | None

    def __init__(self, dynamics: LinearDynamics, horizon: int) -> None:
        a, b = dynamics.state_matrix, dynamics.control_matrix
        xp: Any = np if isinstance(a, np.ndarray) and isinstance(b, np.ndarray) else jnp
        product: Any = np.einsum if xp is np else functools.partial(jnp.einsum, precision="highest")
        powers = [xp.eye(len(a), dtype=a.dtype)]  # type: ignore[arg-type,union-attr]
        for _ in range(horizon):
            powers.append(product("ij,jk->ik", a, powers[-1]))
        lag = np.arange(horizon + 1)[:, None] - np.arange(horizon)[None, :] - 1
        response = xp.where((lag >= 0)[:, :, None, None], xp.stack(powers)[np.maximum(lag, 0)], 0)
        size = (horizon + 1) * len(powers[0])
        self.from_start = xp.concatenate(powers).T
        self.from_controls = product("tsij,jk->skti", response, b).reshape(-1, size)
        self.disturbance, self.from_disturbance = dynamics.disturbance, None
        if dynamics.disturbance is not None:
            self.from_disturbance = xp.einsum("tsij->sjti", response).reshape(-1, size)


def roll_out(dynamics: Any, start: PyTree, controls: PyTree, theta: Any, name: str) -> PyTree:
    """The states from `start` on, with a leading axis of T + 1. `name` is the player's."""
    first = jax.tree.leaves(controls)[0]

    def cast(state: PyTree) -> PyTree:
        return jax.tree.map(
            lambda a: jnp.asarray(a, first.dtype), state, is_leaf=lambda a: isinstance(a, list)
        )

    start = cast(start)
    if isinstance(dynamics, Condensed):
        terms: list[tuple[str, Any, Any]] = [("initial_state", start, dynamics.from_start)]
        terms.append(("controls", controls, dynamics.from_controls))
        if dynamics.disturbance is not None:
            terms.append(("disturbance", dynamics.disturbance(theta), dynamics.from_disturbance))
        for what, value, matrix in terms:
            if getattr(value, "size", None) != np.shape(matrix)[0]:
                raise ValueError(
                    f"{name}: expected its {what} to be an array of {np.shape(matrix)[0]} numbers "
                    f"to fit its LinearDynamics, got {jax.tree.map(jnp.shape, value)}"
                )
        states = sum(cast(value).ravel() @ cast(matrix) for _, value, matrix in terms)
        return jnp.reshape(states, (len(first) + 1, -1))

    def step(state: PyTree, now: tuple[PyTree, Array]) -> tuple[PyTree, PyTree]:
        after = cast(dynamics(state, *now, theta))
        shapes = jax.tree.map(jnp.shape, (state, after))
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"{name}.dynamics: expected it to return a state like the initial one, "
                f"{shapes[0]}, got {shapes[1]}"
            )
        return after, after

    later = jax.lax.scan(step, start, (controls, jnp.arange(len(first))))[1]
    return jax.tree.map(lambda now, rest: jnp.concatenate([now[None], rest]), start, later)
