"""Trace users' functions as they are at this moment, and know them by what they compute."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jaxtyping import PyTree

from .._runtime.cache import LruCache
from .degrees import degrees
from .evaluation import Evaluator
from .graph import Graph, Numbers
from .reader import Reader


class Traced:
    """Functions of the same arguments. Those that differ only in their numbers are equal.

    Attributes:
        outputs: The shapes and types of each function's result.
        input_shapes: Those of the arguments' leaves.
        data_shapes: Those among them that follow the first argument's.
    """

    def __init__(self, graphs: tuple[Graph, ...], outputs: tuple[PyTree, ...], given: Any) -> None:
        self.graphs, self.outputs = graphs, outputs
        self.input_shapes = [form.shape for form in given[1]]
        self._moving = given[0].children()[0].num_leaves
        self.data_shapes = self.input_shapes[self._moving :]
        self._structures = tuple(map(jax.tree.structure, outputs))
        self._key = (graphs, self._structures, given)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Traced) and self._key == other._key)

    @functools.cached_property
    def degrees(self) -> tuple[list[float], ...]:
        """Those of each function's results, as polynomials in the first argument."""
        inputs = [int(k < self._moving) for k in range(len(self.input_shapes))]
        return tuple(degrees(graph, inputs) for graph in self.graphs)

    def with_inputs(self, graphs: tuple[Graph, ...], more: Sequence["ArraySpec"]) -> "Traced":
        """Other graphs for the same results, which take some more leaves at the end."""
        structure, forms, *rest = self._key[2]
        return Traced(graphs, self.outputs, (structure, (*forms, *more), *rest))

    def call(self, which: int, numbers: Numbers, *arguments: PyTree) -> PyTree:
        """One function's result."""
        with jax.disable_jit(False):  # Its loops must stay loops.
            results = Evaluator(numbers).run(self.graphs[which], jax.tree.leaves(arguments))
        return jax.tree.unflatten(self._structures[which], results)


_NO_MESH = jax.sharding.AbstractMesh((), ())
_BY_GRAPH: LruCache[Traced] = LruCache(64)


def trace(
    functions: Sequence[Any],
    call: Callable[..., PyTree],
    arguments: tuple[PyTree, ...],
    axes: frozenset[str],
) -> tuple[Traced, Numbers]:
    """Trace `call(k, functions[k], *arguments)` for each k, once.

    The arguments are pairs of a shape and a type, and vary along these `axes` of a `shard_map`.
    """
    leaves, structure = jax.tree.flatten(arguments)
    # Outside a `shard_map` a graph must not name the user's mesh, since it may run under another.
    if not (mesh := jax.sharding.get_abstract_mesh()).manual_axes:
        mesh = _NO_MESH
    given = (structure, tuple(leaves), axes, mesh, jax.enable_x64.value)
    reader, graphs, outputs = Reader(), [], []
    shapes = jax.tree.unflatten(structure, [leaf.abstract(axes) for leaf in leaves])
    for k, function in enumerate(functions):
        # A new closure each time, because JAX would answer for a function that it has seen.
        fresh = jax.make_jaxpr(lambda *a, k=k, f=function: call(k, f, *a), return_shape=True)
        with jax.default_matmul_precision("highest"), jax.sharding.use_abstract_mesh(mesh):
            jaxpr, output = fresh(*shapes)
        graphs.append(reader.read(jaxpr))
        outputs.append(output)
    traced = Traced(tuple(graphs), tuple(outputs), given)
    return _BY_GRAPH.get_or_make(traced, lambda: traced), reader.numbers


class ArraySpec:
    """An argument's shape and type: a leaf that is quicker to make than JAX's own."""

    __slots__ = ("dtype", "shape")

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self.shape, self.dtype = shape, dtype

    def __hash__(self) -> int:
        return hash((self.shape, self.dtype))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ArraySpec) and (self.shape, self.dtype) == (
            other.shape,
            other.dtype,
        )

    def abstract(self, axes: frozenset[str]) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(self.dtype, allow_extended_dtype=True)
        if not axes:
            return jax.ShapeDtypeStruct(self.shape, dtype)
        whole = jax.NamedSharding(jax.sharding.get_abstract_mesh(), jax.P())
        kind = jax.sharding.ManualAxisType(varying=axes)
        return jax.ShapeDtypeStruct(self.shape, dtype, sharding=whole, manual_axis_type=kind)
