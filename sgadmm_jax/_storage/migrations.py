"""Bring the state of a pickled `Solution` up to the present version, one version at a time.

Versions 1 to 3 pickled a solution's attributes as they were, and did not record a version. Each is
recognised by an attribute that the one before lacks. `old_names` lets pickle find their classes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._problem.full_pass import NO_FAULT

VERSION = 5

State = dict[str, Any]


def upgraded(state: State) -> State:
    """The state in the form that `format.state_of` writes today."""
    version = _version_of(state)
    if version > VERSION:
        raise ValueError(
            f"Solution: expected a pickle of format {VERSION} or earlier, got {version}. A later "
            "release of sgadmm_jax wrote it, so upgrade to read it."
        )
    for old in range(version, VERSION):
        state = _STEPS[old](state)
    return state


def _version_of(state: State) -> int:
    if "version" in state:
        return state["version"]
    if "_force" in state:
        return 3
    return 2 if "_sampled" in state else 1


def _from_version_1(state: State) -> State:
    """Version 2 added the second stage, and made the place of a NaN one array."""
    multipliers, binding = state["multipliers"], state["binding"]
    constraints = (multipliers.constraints, multipliers.equalities, *multipliers.player_constraints)
    # Only a deterministic game has multipliers with no axis of scenarios.
    is_sampled = all(
        leaf.shape[: binding.ndim] == binding.shape for leaf in jax.tree.leaves(constraints)
    )
    return state | {
        "_fault": _fault_from_version_1(state, constraints),
        "y": None,
        "_hidden": None,
        "_jumps": (),
        "_sampled": is_sampled,
    }


def _fault_from_version_1(state: State, constraints: tuple[Any, ...]) -> Any:
    """The scenario and the source of a NaN, numbered as `Fault` numbers them.

    Version 1 wrote -1 for no scenario, and had one number for the derivatives of all constraints.
    That becomes the number of the game's only constraint function, or else the one past the last.
    """
    scenario, source = state["_fault"]
    functions, players = len(state["_functions"]), state["costs"].shape[-1]
    present = [k for k, multipliers in enumerate(constraints) if multipliers is not None]
    culprit = players + present[0] if len(present) == 1 else functions
    source = jnp.where(source == functions + players, functions + culprit, source)
    fault = jnp.stack([scenario, source], axis=-1)
    return jnp.where(jnp.expand_dims(scenario, -1) < 0, NO_FAULT, fault).astype(np.int32)


def _from_version_2(state: State) -> State:
    """Version 3 added trees and aggregative games."""
    return state | {"_row": "scenario"}


def _from_version_3(state: State) -> State:
    """Version 4 has plain data in the place of the package's own classes.

    It drops `_force`, with which a failed solve tightened the stopping test of a warm start.
    """
    hidden, history = state["_hidden"], state["history"]
    fields = {name: value for name, value in state.items() if name != "_force"} | {
        "multipliers": dict(vars(state["multipliers"])),
        "work": dict(vars(state["work"])),
        "history": None if history is None else dict(vars(history)),
        "_hidden": (hidden[0], hidden[1].arrays) if isinstance(hidden, tuple) else hidden,
    }
    # JAX has already rebuilt its own arrays, so none needs converting.
    return {"version": 4, "has_jax_arrays": False, "fields": fields}


def _from_version_4(state: State) -> State:
    """Version 5 added the state of ADMM."""
    return state | {"version": 5, "fields": state["fields"] | {"admm": None}}


_STEPS: dict[int, Callable[[State], State]] = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
    4: _from_version_4,
}
