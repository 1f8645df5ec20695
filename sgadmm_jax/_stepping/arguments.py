"""Check the pytrees and the penalty that a user gives to `sgadmm_jax.admm`, and flatten them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._admm.consensus import Consensus
from .._admm.penalty import ScalarPenalty
from .._problem.layout import Layout, flatten
from .._problem.scenarios import Scenarios
from .._runtime.arrays import concrete_or_none


def penalty(rho: ArrayLike, count: int, dtype: np.dtype) -> ScalarPenalty:
    """A penalty of one positive number, or of one for each of `count` scenarios."""
    expected = f"rho: expected a finite positive number, or one for each of {count} scenarios"
    try:
        values = jnp.asarray(rho)
    except (TypeError, ValueError):
        raise TypeError(f"{expected}, got {rho!r}") from None
    if jnp.issubdtype(values.dtype, jnp.bool_) or values.shape not in ((), (count,)):
        raise ValueError(f"{expected}, got shape {values.shape} of {values.dtype}")
    known = concrete_or_none(rho)
    if known is not None and not (np.isfinite(known) & (known > 0)).all():
        raise ValueError(f"{expected}, got {rho}")
    return ScalarPenalty(values.astype(dtype).reshape(-1))


def flat(
    tree: PyTree, layout: Layout, leading: tuple[int, ...], dtype: np.dtype, name: str
) -> Array:
    """A pytree with this layout behind the `leading` axes, as an array with one last axis."""
    leaves, structure = jax.tree.flatten(tuple(tree) if isinstance(tree, list) else tree)
    wanted = [leading + shape for shape in layout.shapes]
    if structure != layout.structure or [np.shape(leaf) for leaf in leaves] != wanted:
        raise ValueError(
            f"{name}: expected shapes {layout.structure.unflatten(wanted)}, "
            f"got {jax.tree.map(np.shape, tree)}"
        )
    return flatten([jnp.asarray(leaf) for leaf in leaves], dtype, leading)


class Shapes:
    """The shapes of a pytree of copies, for the functions that are not given the problem.

    Each of the S scenarios has a *copy* of the decisions x, which has n entries when it is flat.

    Attributes:
        count: The number of scenarios.
        dtype: The precision of the copies.
        layout: The structure and the shapes of one copy.
        consensus: The matrix that repeats x once for each scenario, and its transpose.
    """

    def __init__(self, copies: PyTree, name: str = "copies") -> None:
        self.is_list = isinstance(copies, list)
        leaves, structure = jax.tree.flatten(tuple(copies) if self.is_list else copies)
        lengths = {np.shape(leaf)[:1] for leaf in leaves}
        if len(lengths) != 1 or lengths == {()}:
            raise ValueError(
                f"{name}: expected arrays with one leading axis of scenarios, "
                f"got shapes {jax.tree.map(np.shape, copies)}"
            )
        ((self.count,),) = lengths
        self.dtype = jnp.result_type(*leaves, float)
        self.layout = Layout(structure, tuple(np.shape(leaf)[1:] for leaf in leaves))
        self.consensus = Consensus(Scenarios.build(None, None, self.count, (), self.dtype))

    def like_copies(self, tree: PyTree, name: str) -> Float[Array, "S n"]:
        """Check that the argument of this name is shaped like the copies, and flatten it."""
        return flat(tree, self.layout, (self.count,), self.dtype, name)

    def like_x(self, tree: PyTree, name: str) -> Float[Array, " n"]:
        """Check that the argument of this name is shaped like one copy, and flatten it."""
        return flat(tree, self.layout, (), self.dtype, name)

    def penalty(self, rho: ArrayLike) -> ScalarPenalty:
        return penalty(rho, self.count, self.dtype)

    def unflatten(self, values: Float[Array, "*S n"]) -> PyTree:
        tree = self.layout.unflatten(values)
        return list(tree) if self.is_list else tree
