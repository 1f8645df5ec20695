"""Roll out one player's dynamics: compute its states from its initial state and its controls.

A `TrajectoryGame` calls `roll_out` inside every cost and constraint. Dynamics that are a function
are applied a step at a time, in a `lax.scan`. `LinearDynamics` are first *condensed*, as in model
predictive control: the states are eliminated, so that a whole trajectory is a matrix product.

In shapes, T is the horizon. A trajectory has T controls and T + 1 states.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._runtime.arrays import concrete_or_none
from .._runtime.scalars import Count
from .arrays import AnyArray, UserData

# `dynamics(state, control, t, theta)`, which returns the next state.
StepFunction = Callable[..., PyTree]
# `disturbance(theta)`, which returns what is added to the state at each step.
Disturbance = Callable[[PyTree], Float[Array, "T states"]]


class LinearDynamics(eqx.Module):
    """Dynamics for a `Player` whose next state is linear in its state and its control.

        state[t + 1] = state_matrix @ state[t] + control_matrix @ control[t] + disturbance(theta)[t]

    The matrices are the same at every step and in every scenario. So a whole trajectory is one
    matrix product, which compiles and runs several times faster than a step at a time.

    Args:
        state_matrix: A square matrix. The state is a vector of its size.
        control_matrix: A matrix with a row for each entry of the state, and a column for each entry
            of the control.
        disturbance: A function of the scenario that returns an array of shape (T, states), for a
            horizon of T steps. By default there is no disturbance.
    """

    state_matrix: Float[AnyArray, "states states"]
    control_matrix: Float[AnyArray, "states controls"]
    disturbance: Disturbance | None

    def __init__(
        self,
        state_matrix: UserData,
        control_matrix: UserData,
        disturbance: Disturbance | None = None,
    ) -> None:
        a = _numpy_unless_traced(state_matrix)
        b = _numpy_unless_traced(control_matrix)
        if a.ndim != 2 or a.shape[0] != a.shape[1]:
            raise ValueError(f"state_matrix: expected a square matrix, got shape {a.shape}")
        if b.ndim != 2 or len(b) != len(a):
            raise ValueError(f"control_matrix: expected {len(a)} rows, got shape {b.shape}")
        self.state_matrix = a
        self.control_matrix = b
        self.disturbance = disturbance


def _numpy_unless_traced(matrix: UserData) -> AnyArray:
    """A concrete matrix as a NumPy array of float64, and a traced one as a JAX array."""
    return jnp.asarray(matrix) if concrete_or_none(matrix) is None else np.asarray(matrix, float)


class CondensedDynamics(eqx.Module):
    """`LinearDynamics` over a whole horizon, as matrices that give all the states at once.

    With the state matrix A, the control matrix B, controls u and disturbances w,

        state[t] = A^t state[0] + sum over s < t of A^(t - s - 1) (B u[s] + w[s]).

    Each matrix here gives one of those three terms. It is multiplied from the left by its flattened
    input, and the product is the flattened states.

    Attributes:
        from_initial_state: The matrix for state[0].
        from_controls: The matrix for u.
        from_disturbance: The matrix for w, or `None` if there is no disturbance.
        disturbance: The user's function that gives w in a scenario, or `None`.
    """

    from_initial_state: Float[AnyArray, "states (T+1)*states"]
    from_controls: Float[AnyArray, "T*controls (T+1)*states"]
    from_disturbance: Float[AnyArray, "T*states (T+1)*states"] | None
    disturbance: Disturbance | None

    def __init__(self, dynamics: LinearDynamics, horizon: int) -> None:
        a = dynamics.state_matrix
        b = dynamics.control_matrix
        is_concrete = isinstance(a, np.ndarray) and isinstance(b, np.ndarray)
        xp: ModuleType = np if is_concrete else jnp
        # By default, an accelerator may multiply float32 matrices at a lower precision.
        product = xp.einsum if is_concrete else functools.partial(xp.einsum, precision="highest")

        powers = [xp.eye(len(a), dtype=a.dtype)]
        for _ in range(horizon):
            powers.append(product("ij,jk->ik", a, powers[-1]))

        # response[t, s] is the effect on state[t] of what is added to the state at step s.
        exponent = np.arange(horizon + 1)[:, None] - np.arange(horizon)[None, :] - 1
        is_past = (exponent >= 0)[:, :, None, None]
        response = xp.where(is_past, xp.stack(powers)[np.maximum(exponent, 0)], 0)

        num_outputs = (horizon + 1) * len(a)
        self.from_initial_state = xp.concatenate(powers).T
        self.from_controls = product("tsij,jk->skti", response, b).reshape(-1, num_outputs)
        self.disturbance = dynamics.disturbance
        if dynamics.disturbance is None:
            self.from_disturbance = None
        else:
            self.from_disturbance = xp.einsum("tsij->sjti", response).reshape(-1, num_outputs)


def roll_out(
    dynamics: StepFunction | CondensedDynamics,
    initial_state: PyTree,
    controls: PyTree,
    theta: PyTree,
    name: str,
) -> PyTree:
    """A player's states in the scenario `theta`, with a leading axis of T + 1.

    They begin with the initial state, and have the precision of the controls. Messages call the
    player by this `name`.
    """
    initial_state = _cast_like(controls, initial_state)
    if isinstance(dynamics, CondensedDynamics):
        return _roll_out_at_once(dynamics, initial_state, controls, theta, name)
    return _roll_out_by_steps(dynamics, initial_state, controls, theta, name)


class _Term(NamedTuple):
    """One of the products whose sum is a linear trajectory.

    Attributes:
        name: What messages call the input.
        values: The input, which should be one array.
        matrix: What the flattened input is multiplied by.
    """

    name: str
    values: PyTree
    matrix: AnyArray


def _roll_out_at_once(
    dynamics: CondensedDynamics, initial_state: PyTree, controls: PyTree, theta: PyTree, name: str
) -> Float[Array, "T+1 states"]:
    """The states under linear dynamics, as a sum of one matrix product for each input."""
    terms = [
        _Term(name="initial_state", values=initial_state, matrix=dynamics.from_initial_state),
        _Term(name="controls", values=controls, matrix=dynamics.from_controls),
    ]
    if dynamics.disturbance is not None:
        assert dynamics.from_disturbance is not None
        added = dynamics.disturbance(theta)
        terms.append(_Term(name="disturbance", values=added, matrix=dynamics.from_disturbance))

    for term in terms:
        size = term.matrix.shape[0]
        if getattr(term.values, "size", None) != size:
            raise ValueError(
                f"{name}: expected its {term.name} to be an array of {size} numbers "
                f"to fit its LinearDynamics, got {jax.tree.map(jnp.shape, term.values)}"
            )
    flat_states = sum(
        _cast_like(controls, term.values).ravel() @ _cast_like(controls, term.matrix)
        for term in terms
    )
    return jnp.reshape(flat_states, (_horizon_of(controls) + 1, -1))


def _roll_out_by_steps(
    dynamics: StepFunction, initial_state: PyTree, controls: PyTree, theta: PyTree, name: str
) -> PyTree:
    """The states under any dynamics, by calling them for t = 0..T-1 in a `lax.scan`."""

    def step(state: PyTree, inputs: tuple[PyTree, Count]) -> tuple[PyTree, PyTree]:
        control, t = inputs
        next_state = _cast_like(controls, dynamics(state, control, t, theta))
        shapes = jax.tree.map(jnp.shape, state)
        next_shapes = jax.tree.map(jnp.shape, next_state)
        if shapes != next_shapes:
            raise ValueError(
                f"{name}.dynamics: expected it to return a state like the initial one, "
                f"{shapes}, got {next_shapes}"
            )
        return next_state, next_state

    times = jnp.arange(_horizon_of(controls))
    _, next_states = jax.lax.scan(step, initial_state, (controls, times))
    return jax.tree.map(
        lambda first, rest: jnp.concatenate([first[None], rest]), initial_state, next_states
    )


def _horizon_of(controls: PyTree) -> int:
    return len(jax.tree.leaves(controls)[0])


def _cast_like(controls: PyTree, values: PyTree) -> PyTree:
    """The values as JAX arrays in the precision of the controls. A list becomes one array."""
    dtype = jax.tree.leaves(controls)[0].dtype
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype), values, is_leaf=lambda node: isinstance(node, list)
    )
