"""Turn a user's call into a `Problem`: check the arguments, and trace the functions.

Every public function that takes a game begins with `prepare`. It runs in Python in every call, even
one that finds its programs compiled, since the user's functions may have changed in the meantime.
It is also where mistakes in those functions are reported, under the names that the user knows.

Tracing splits each function into a *graph* of its operations and the *numbers* that those use, so
that editing a number compiles nothing. In shapes, n counts the variables.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._model.arguments import Arguments, check_arguments, count_scenarios
from .._model.game import AnyGame, TwoStageGame, named_constraints, named_costs, parameter_list
from .._model.labels import Dimension
from .._model.unreadable import guard_unreadable
from .._runtime.control import mark_varying, varying_axes
from .._runtime.mesh import PerScenario
from .._runtime.versions import warn_once_if_jaxlib_is_faulty
from .._tracing.graph import Numbers
from .._tracing.integers import IntegerInput, overflowing_inputs
from .._tracing.traced import ArraySpec, Traced, trace
from .layout import Layout, flatten
from .model import Model
from .problem import Problem
from .structure import Structure


def prepare(
    game: AnyGame,
    scenarios: PyTree,
    x: PyTree,
    weights: PyTree = None,
    name: str = "x0",
    scenarios_name: str = "scenarios",
    y: PyTree = None,
    y_name: str = "y0",
    nodes: bool = False,
    other_dimensions: Sequence[Dimension] = (),
) -> tuple[Problem, Float[Array, " n"]]:
    """The game as it is at this moment, and the given decisions as one flat vector.

    In a game of two stages, each player's decision becomes a pair: its x, and its y in one
    scenario. In a tree, the pair is the parent's decision and the node's own.

    Args:
        game: The user's game.
        scenarios: The user's data, or `None` for a deterministic game.
        x: Each player's decision. It also gives the shapes for which the functions are traced.
        weights: The scenarios' weights, or `None` if they are equal.
        name: What error messages call `x`.
        scenarios_name: What they call `scenarios`.
        y: Each player's second stage in one scenario, if the game has one.
        y_name: What error messages call `y`.
        nodes: Whether the scenarios are the nodes of a tree.
        other_dimensions: The labelled dimensions of data that was read earlier, such as a tree's.
    """
    warn_once_if_jaxlib_is_faulty()
    arguments = check_arguments(
        game, scenarios, x, weights, name, scenarios_name, y, y_name, nodes, other_dimensions
    )
    has_two_stages = isinstance(game, TwoStageGame) or nodes
    named_functions = named_costs(game) + named_constraints(game)
    names = tuple(function_name for function_name, _ in named_functions)
    parameters = parameter_list(game)
    functions = [
        functools.partial(_call_and_check, function, function_name, parameters, has_two_stages)
        for function_name, function in named_functions
    ]
    traced, numbers, axes = _trace_functions(functions, arguments)
    _check_integers(traced, numbers, arguments, names)

    structure = Structure(
        functions=traced,
        decisions=Layout.of(arguments.x),
        constraint_layout=Layout.of(traced.outputs[len(game.costs) :]),
        names=names,
        has_two_stages=has_two_stages,
    )
    model = Model(
        numbers=numbers,
        lower=mark_varying(arguments.lower, axes),
        upper=mark_varying(arguments.upper, axes),
        shares=mark_varying(arguments.shares, axes),
        risk=mark_varying(arguments.risk, axes),
        structure=structure,
    )
    problem = Problem(
        model=model,
        per_scenario=PerScenario(mark_varying((arguments.scenarios, arguments.weights), axes)),
        num_scenarios=count_scenarios(arguments.scenarios),
    )
    return problem, mark_varying(_flatten_decisions(arguments.x), axes)


def _trace_functions(
    functions: Sequence[Callable[..., PyTree]], arguments: Arguments
) -> tuple[Traced, Numbers, frozenset[str]]:
    """Trace the functions for one scenario. Return their graphs, their numbers and some mesh axes.

    Inside a user's `shard_map`, all that the solver computes varies along any axis along which one
    of its inputs does. Those are the axes that are returned. Elsewhere there are none.
    """
    decisions = jax.tree.map(lambda leaf: ArraySpec(leaf.shape, leaf.dtype), arguments.x)
    theta = jax.tree.map(lambda leaf: ArraySpec(leaf.shape[1:], leaf.dtype), arguments.scenarios)
    axes = varying_axes(arguments)
    try:
        traced, numbers = trace(functions, (decisions, theta), axes)
    except Exception as error:
        for remark in arguments.remarks:
            error.add_note(remark)
        raise
    # A function may close over a value that varies along another axis, which only tracing reveals.
    further_axes = varying_axes(numbers) - axes
    if further_axes:
        axes |= further_axes
        traced, numbers = trace(functions, (decisions, theta), axes)
    return traced, numbers, axes


def _call_and_check(
    function: Callable[..., PyTree] | None,
    name: str,
    parameters: str,
    has_two_stages: bool,
    decisions: tuple[PyTree, ...],
    theta: PyTree,
) -> PyTree:
    """Call one of the user's functions, check what it returns, and give that the decisions' type.

    Args:
        function: The function, or `None` for constraints that the game does not have.
        name: What messages call it, such as "costs[0]".
        parameters: How messages show its parameters, such as "(x, theta)".
        has_two_stages: Whether each decision is a pair. The function then takes all players' first
            stages as one argument, and all their second stages as the next.
        decisions: One for each player.
        theta: One scenario.
    """
    if function is None:
        return None
    try:
        stages = zip(*decisions, strict=True) if has_two_stages else [decisions]
        result = function(*stages, guard_unreadable(theta))
    except Exception as error:
        error.add_note(f"Raised while tracing {name}{parameters}, x a tuple of {len(decisions)}.")
        raise
    if result is None:
        raise TypeError(f"{name}: expected it to return numbers, got None")
    if name.startswith("costs"):
        _check_scalar(result, name)

    dtype = jax.tree.leaves(decisions)[0].dtype

    def convert(leaf: PyTree) -> Array:
        _check_real(leaf, name)
        return mark_varying(jax.lax.convert_element_type(leaf, dtype), varying_axes(decisions))

    return jax.tree.map(convert, result)


def _check_scalar(result: PyTree, name: str) -> None:
    """Refuse a cost that is an array with axes, or a container."""
    is_leaf = jax.tree_util.all_leaves([result])
    if not is_leaf or jnp.shape(result):
        got = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
        raise ValueError(f"{name}: expected it to return a scalar, got {got}")


def _check_real(leaf: PyTree, name: str) -> None:
    """Refuse a result that is neither floating-point nor integer, such as that of a comparison."""
    dtype = jnp.result_type(leaf)
    if not (jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)):
        raise TypeError(
            f"{name}: expected it to return real numbers, got dtype {dtype}. Write a <= b as a - b."
        )


def _check_integers(
    functions: Traced, numbers: Numbers, arguments: Arguments, names: Sequence[str]
) -> None:
    """Refuse integer arithmetic that is right in the data's 64 bits, but may wrap around in 32."""
    if not arguments.narrowed_fields:
        return
    not_watched = IntegerInput(name=None, magnitude=1, size=1)
    inputs = [not_watched] * len(jax.tree.leaves(arguments.x))
    for position, leaf in enumerate(jax.tree.leaves(arguments.scenarios)):
        field_name, magnitude = arguments.narrowed_fields.get(position, (None, 1))
        size = leaf.size // len(leaf)
        inputs.append(IntegerInput(name=field_name, magnitude=magnitude, size=size))
    for name, graph in zip(names, functions.graphs, strict=True):
        fields = overflowing_inputs(graph, numbers, inputs)
        if fields:
            raise ValueError(
                f"{' and '.join(fields)}: expected integers that stay within 32 bits, but the "
                f"arithmetic in {name} may overflow them. Convert them to floats, or enable "
                "jax_enable_x64."
            )


def _flatten_decisions(decisions: tuple[PyTree, ...]) -> PyTree:
    """The decisions as one vector. If they are all NumPy arrays, so is it, and no program runs."""
    leaves = jax.tree.leaves(decisions)
    if all(isinstance(leaf, np.ndarray) for leaf in leaves):
        return np.concatenate(leaves, axis=None)
    return _flatten_on_device(leaves)


@jax.jit
def _flatten_on_device(leaves: list[Array]) -> Array:
    return flatten(leaves, leaves[0].dtype)
