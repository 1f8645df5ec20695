"""Trace the user's functions as they are at this moment, and know them by what they compute.

`jax.jit` knows a function by its identity. It would miss an edit to a global that the function
reads, and would compile again for each new lambda. So `_problem.prepare` calls `trace` in every
solve. That gives a `Traced`, which is hashable and serves as a static argument of the compiled
programs, and the functions' `Numbers`, which are an ordinary argument.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax.sharding import AbstractMesh
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike
from jaxtyping import PyTree

from .._runtime.cache import LruCache
from .curvature import has_same_curvature
from .degrees import degrees
from .evaluation import Evaluator
from .graph import Graph, Numbers
from .reader import Reader


class ArraySpec:
    """The shape and the type of an array, as a pytree leaf.

    It is quicker to make than a `jax.ShapeDtypeStruct`. The type is `None` where only the shape
    matters.
    """

    __slots__ = ("dtype", "shape")

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike | None) -> None:
        self.shape = shape
        self.dtype = dtype

    def __hash__(self) -> int:
        return hash((self.shape, self.dtype))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ArraySpec):
            return False
        return (self.shape, self.dtype) == (other.shape, other.dtype)

    def for_tracing(self, varying_axes: frozenset[str]) -> jax.ShapeDtypeStruct:
        """JAX's description of such an array, which varies along these axes of a `shard_map`."""
        dtype = jax.dtypes.canonicalize_dtype(self.dtype, allow_extended_dtype=True)
        if not varying_axes:
            return jax.ShapeDtypeStruct(self.shape, dtype)
        return jax.ShapeDtypeStruct(
            self.shape,
            dtype,
            sharding=jax.NamedSharding(jax.sharding.get_abstract_mesh(), jax.P()),
            manual_axis_type=jax.sharding.ManualAxisType(varying=varying_axes),
        )


class _Signature(NamedTuple):
    """The arguments for which some functions were traced, and the settings at the time.

    Attributes:
        structure: That of the tuple of all arguments.
        leaves: The shape and the type of each of their leaves.
        varying_axes: The axes of an enclosing `shard_map` along which the arguments vary.
        mesh: The mesh of that `shard_map`, or an empty one.
        has_x64: Whether `jax_enable_x64` was on.
    """

    structure: PyTreeDef
    leaves: tuple[ArraySpec, ...]
    varying_axes: frozenset[str]
    mesh: AbstractMesh
    has_x64: bool


class Traced:
    """The graphs of several functions that all take the same arguments.

    The first argument is the decisions, and what follows is the data. Two `Traced` are equal if
    their functions differ at most in their numbers.

    Attributes:
        graphs: One for each function. Its inputs are the leaves of the arguments.
        outputs: For each function, the shapes and types of its result, as a pytree.
        input_shapes: The shape of each leaf of the arguments.
        data_shapes: The last of the `input_shapes`, which belong to the data.
    """

    def __init__(
        self, graphs: tuple[Graph, ...], outputs: tuple[PyTree, ...], signature: _Signature
    ) -> None:
        self.graphs = graphs
        self.outputs = outputs
        self._signature = signature
        self._num_decision_leaves = signature.structure.children()[0].num_leaves
        self.input_shapes = [leaf.shape for leaf in signature.leaves]
        self.data_shapes = self.input_shapes[self._num_decision_leaves :]
        self._output_structures = tuple(map(jax.tree.structure, outputs))
        self._contents = (graphs, self._output_structures, signature)
        self._hash = hash(self._contents)  # Every step of a plain call asks for it.

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Traced) and self._contents == other._contents)

    @functools.cached_property
    def degrees(self) -> tuple[list[float], ...]:
        """For each function, the degree of each leaf of its result in the decisions.

        Each is 0, 1 or 2 for a polynomial of at most that degree, and otherwise infinity.
        """
        input_degrees = [1] * self._num_decision_leaves + [0] * len(self.data_shapes)
        return tuple(degrees(graph, input_degrees) for graph in self.graphs)

    @functools.cached_property
    def has_same_curvature(self) -> tuple[bool, ...]:
        """For each function, whether its Hessian in the decisions is known to be free of data."""
        sizes = {"num_decisions": self._num_decision_leaves, "num_data": len(self.data_shapes)}
        return tuple(has_same_curvature(graph, **sizes) for graph in self.graphs)

    def with_more_inputs(self, graphs: tuple[Graph, ...], more: Sequence[ArraySpec]) -> "Traced":
        """The same functions as other graphs, which take some more leaves of data at the end."""
        signature = self._signature._replace(leaves=(*self._signature.leaves, *more))
        return Traced(graphs=graphs, outputs=self.outputs, signature=signature)

    def call(self, which: int, numbers: Numbers, *arguments: PyTree) -> PyTree:
        """Evaluate the function at position `which`, with these numbers put back into it."""
        # The solver is traced with `jit` switched off, which would unroll the function's loops.
        with jax.disable_jit(False):
            results = Evaluator(numbers).run(self.graphs[which], jax.tree.leaves(arguments))
        return jax.tree.unflatten(self._output_structures[which], results)


_NO_MESH = AbstractMesh((), ())
# Equal `Traced` are replaced by one object. Later comparisons then end at `is`, without a walk over
# the graphs, and what has been worked out about them, such as their degrees, is kept.
_RECENTLY_TRACED: LruCache[Traced] = LruCache(64)


def trace(
    functions: Sequence[Callable[..., PyTree]],
    arguments: tuple[PyTree, ...],
    varying_axes: frozenset[str],
) -> tuple[Traced, Numbers]:
    """Trace each function once, and return their graphs and the numbers taken out of those.

    Args:
        functions: Each takes the decisions, and then the data.
        arguments: Those arguments, with an `ArraySpec` for each leaf.
        varying_axes: The axes of an enclosing `shard_map` along which they vary.
    """
    leaves, structure = jax.tree.flatten(arguments)
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.manual_axes:
        # Outside a `shard_map`, a graph must not name the user's mesh. It may run under another.
        mesh = _NO_MESH
    signature = _Signature(
        structure=structure,
        leaves=tuple(leaves),
        varying_axes=varying_axes,
        mesh=mesh,
        has_x64=jax.enable_x64.value,
    )
    abstract = jax.tree.unflatten(structure, [leaf.for_tracing(varying_axes) for leaf in leaves])

    reader = Reader()
    graphs = []
    outputs = []
    for function in functions:
        # An accelerator would otherwise round the factors of the user's float32 products.
        with jax.default_matmul_precision("highest"), jax.sharding.use_abstract_mesh(mesh):
            jaxpr, output = jax.make_jaxpr(_as_new_function(function), return_shape=True)(*abstract)
        graphs.append(reader.read(jaxpr))
        outputs.append(output)
    traced = Traced(graphs=tuple(graphs), outputs=tuple(outputs), signature=signature)
    return _RECENTLY_TRACED.get_or_make(traced, lambda: traced), reader.numbers


def _as_new_function(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The function as a new object. For one that it has traced before, JAX would use its cache."""
    return lambda *arguments: function(*arguments)
