"""From a user's call to a `Problem`: check the arguments, and trace the functions."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.arguments import Arguments, check_arguments, count_scenarios
from .._model.game import AnyGame, TwoStageGame, named_constraints, named_costs, signature
from .._model.labels import Dimension
from .._model.unreadable import as_seen
from .._runtime.control import mark_varying, varying_axes
from .._runtime.mesh import PerScenario
from .._runtime.versions import warn_once_if_jaxlib_is_faulty
from .._tracing.graph import Numbers
from .._tracing.integers import overflowing_inputs
from .._tracing.traced import ArraySpec, Traced, trace
from .layout import Layout, flatten
from .model import Model, Structure
from .problem import Problem


def prepare(
    game: AnyGame,
    scenarios: Any,
    x: Any,
    weights: Any = None,
    name: str = "x0",
    scenarios_name: str = "scenarios",
    y: Any = None,
    y_name: str = "y0",
    nodes: bool = False,
    other_dimensions: Sequence[Dimension] = (),
) -> tuple[Problem, Float[Array, " n"]]:
    """The game as it is at this moment, and the point as a flat vector.

    In a game of two stages, a player's decision is its pair of them in one scenario. At the
    `nodes` of a tree, the pair is the parent's decision and the node's own. The other arguments
    are those of `check_arguments`.
    """
    warn_once_if_jaxlib_is_faulty()
    given = check_arguments(
        game, scenarios, x, weights, name, scenarios_name, y, y_name, nodes, other_dimensions
    )
    two_stage = isinstance(game, TwoStageGame) or nodes
    call = functools.partial(_call, signature(game), two_stage)
    named, players = named_costs(game) + named_constraints(game), len(game.costs)
    forms = (
        jax.tree.map(lambda a: ArraySpec(a.shape, a.dtype), given.x),
        jax.tree.map(lambda a: ArraySpec(a.shape[1:], a.dtype), given.scenarios),
    )
    # Inside a `shard_map`, all that the solver computes varies as any of its inputs does.
    axes = varying_axes(given)
    try:
        functions, numbers = trace(named, call, forms, axes)
    except Exception as error:
        for remark in given.remarks:
            error.add_note(remark)
        raise
    if hidden := varying_axes(numbers) - axes:
        axes |= hidden
        functions, numbers = trace(named, call, forms, axes)
    _check_integers(functions, numbers, given, [name for name, _ in named])
    outputs = Layout.of(functions.outputs[players:])
    names = tuple(name for name, _ in named)
    structure = Structure(functions, Layout.of(given.x), outputs, names, two_stage)
    leaves = jax.tree.leaves(given.x)
    if all(isinstance(leaf, np.ndarray) for leaf in leaves):
        x = np.concatenate(leaves, axis=None)
    else:
        x = _flatten(leaves)
    x, (lower, upper, data, weights, shares, risk) = mark_varying((x, given[1:7]), axes)
    model = Model(numbers, lower, upper, shares, risk, structure)
    return Problem(model, PerScenario((data, weights)), count_scenarios(given.scenarios)), x


@jax.jit
def _flatten(leaves: list[Array]) -> Array:
    return flatten(leaves, leaves[0].dtype)


def _call(form: str, staged: bool, _: int, named: tuple[str, Any], x: Any, theta: Any) -> Any:
    """Call one of the user's functions, and check what it returns."""
    (name, function), dtype = named, jax.tree.leaves(x)[0].dtype
    if function is None:
        return None
    try:
        result = function(*(zip(*x, strict=True) if staged else [x]), as_seen(theta))
    except Exception as error:
        error.add_note(f"Raised while tracing {name}{form}, x a tuple of {len(x)}.")
        raise
    if result is None:
        raise TypeError(f"{name}: expected it to return numbers, got None")
    if name.startswith("costs") and (not jax.tree_util.all_leaves([result]) or jnp.shape(result)):
        got = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
        raise ValueError(f"{name}: expected it to return a scalar, got {got}")

    def cast(leaf: Any) -> Array:
        kind = jnp.result_type(leaf)
        if not (jnp.issubdtype(kind, jnp.floating) or jnp.issubdtype(kind, jnp.integer)):
            raise TypeError(
                f"{name}: expected it to return real numbers, got dtype {kind}. "
                "Write a <= b as a - b."
            )
        return mark_varying(jax.lax.convert_element_type(leaf, dtype), varying_axes(x))

    return jax.tree.map(cast, result)


def _check_integers(
    functions: Traced, numbers: Numbers, given: Arguments, names: list[str]
) -> None:
    """Refuse integer arithmetic that is right in the data's 64 bits, and may wrap in 32."""
    if not given.narrowed:
        return
    inputs: list[tuple[str | None, float, int]] = [(None, 1, 1)] * len(jax.tree.leaves(given.x))
    for k, leaf in enumerate(jax.tree.leaves(given.scenarios)):
        inputs.append((*given.narrowed.get(k, (None, 1)), leaf.size // len(leaf)))
    for name, graph in zip(names, functions.graphs, strict=True):
        if fields := overflowing_inputs(graph, numbers, inputs):
            raise ValueError(
                f"{' and '.join(fields)}: expected integers that stay within 32 bits, but the "
                f"arithmetic in {name} may overflow them. Convert them to floats, or enable "
                "jax_enable_x64."
            )
