"""The state of a pickled `Solution`, which every later release must be able to read.

`Solution.__getstate__` and `__setstate__` call this module. The state is made of dicts, tuples and
NumPy arrays, beside the user's own containers. So a pickle names no class of ours but the public
`sgadmm_jax.Solution`, and none of JAX's.

To change what a `Solution` holds, raise `VERSION`, add a step to `migrations`, and store the
outgoing version in tests/storage.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._results.admm_state import State as AdmmState
from .._results.fields import History, Multipliers, SolutionFields, Work
from .._runtime.arrays import concrete_or_none
from .._runtime.mesh import PerScenario
from .migrations import VERSION, State, upgraded


def state_of(solution: SolutionFields) -> State:
    """The solution as plain data. Sharded arrays are gathered."""
    has_jax_arrays = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(solution))
    fields = _fields(jax.tree.map(_on_host, solution))
    fields["multipliers"] = _fields(fields["multipliers"])
    fields["work"] = _fields(fields["work"])
    if fields["history"] is not None:
        fields["history"] = _fields(fields["history"])
    if fields["admm"] is not None:
        admm = _fields(fields["admm"])
        fields["admm"] = admm | {"multipliers": _fields(admm["multipliers"])}
    # For an aggregative game this field is a `Solution`, which stores itself.
    if isinstance(fields["_hidden"], tuple):
        shared, per_scenario = fields["_hidden"]
        fields["_hidden"] = (shared, per_scenario.arrays)
    return {"version": VERSION, "has_jax_arrays": has_jax_arrays, "fields": fields}


def fields_from(state: State) -> dict[str, Any]:
    """The fields of a `Solution`, from a state that this release or an earlier one wrote."""
    state = upgraded(state)
    fields = dict(state["fields"])
    fields["multipliers"] = Multipliers(**fields["multipliers"])
    fields["work"] = Work(**fields["work"])
    if fields["history"] is not None:
        fields["history"] = History(**fields["history"])
    if (admm := fields["admm"]) is not None:
        fields["admm"] = AdmmState(**admm | {"multipliers": Multipliers(**admm["multipliers"])})
    if isinstance(fields["_hidden"], tuple):
        shared, per_scenario = fields["_hidden"]
        fields["_hidden"] = (shared, PerScenario(per_scenario))
    if state["has_jax_arrays"]:
        return {name: jax.tree.map(_on_device, value) for name, value in fields.items()}
    return fields


def _fields(module: eqx.Module) -> dict[str, Any]:
    return {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}


def _on_host(leaf: Any) -> Any:
    """A JAX array as a NumPy one. A traced value, which `copy` may meet, stays as it is."""
    known = concrete_or_none(leaf) if isinstance(leaf, jax.Array) else None
    return leaf if known is None else known


def _on_device(leaf: Any) -> Any:
    """A NumPy array as a JAX one, unless JAX would round it because `jax_enable_x64` is off."""
    fits = isinstance(leaf, np.ndarray) and jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype
    return jnp.asarray(leaf) if fits else leaf
