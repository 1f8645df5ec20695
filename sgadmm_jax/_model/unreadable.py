"""Fields of a user's data that cannot become arrays, such as text, dates or ragged lists.

Real tables carry such fields beside the numbers, and they must do no harm unless a function reads
them. The reader in `data` puts an `Unreadable` in the place of each. That is a pytree with no
leaves, so the solver never sees it. Just before a scenario is handed to a user's function, each
such placeholder is swapped for a `_RaisesOnUse`, which raises an error that names the field as soon
as the function does anything with it.
"""

import dataclasses
from typing import NoReturn

import jax
import numpy as np
from jaxtyping import PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Unreadable:
    """The placeholder for a field that cannot become an array with its meaning intact.

    All placeholders are equal, so two tables with the same unread field have the same structure.

    Attributes:
        reason: The message for a function that reads the field. It names the field.
        error: The type of exception to raise it with.
    """

    reason: str = dataclasses.field(compare=False)
    error: type[Exception] = dataclasses.field(compare=False, default=TypeError)

    def refuse(self) -> NoReturn:
        """Raise the error that says why the field cannot be read."""
        raise self.error(self.reason)


@jax.tree_util.register_pytree_node_class
class _RaisesOnUse:
    """What a user's function gets for an `Unreadable` field. Any use of it raises the reason.

    It is a pytree, so that the function can pass the whole scenario on to a `jit` or a `scan`. Its
    one leaf is NaN, so that code which adds up all leaves cannot silently leave the field out.
    """

    def __init__(self, field: Unreadable) -> None:
        self._field = field

    def tree_flatten(self) -> tuple[tuple[float], tuple[str, type[Exception]]]:
        return (np.nan,), (self._field.reason, self._field.error)

    @classmethod
    def tree_unflatten(cls, static: tuple[str, type[Exception]], _: object) -> "_RaisesOnUse":
        reason, error = static
        return cls(Unreadable(reason=reason, error=error))

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        self._field.refuse()

    def __getattr__(self, name: str) -> NoReturn:
        self._refuse()

    def __repr__(self) -> str:
        return f"<{self._field.reason}>"


def _refuse_special_methods() -> None:
    """Make every operator and conversion of a `_RaisesOnUse` raise.

    Python looks such methods up on the class, so `__getattr__` does not catch them.
    """
    binary = "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift"
    reflected = " ".join(f"r{name}" for name in binary.split())
    unary = "neg pos abs invert"
    comparisons = "eq ne lt le gt ge"
    conversions = "bool int float index array jax_array"
    of_containers = "getitem iter len contains"
    for names in (binary, reflected, unary, comparisons, conversions, of_containers):
        for name in names.split():
            setattr(_RaisesOnUse, f"__{name}__", _RaisesOnUse._refuse)


_refuse_special_methods()


def is_unreadable(node: object) -> bool:
    """Whether a node is a placeholder. As `is_leaf`, it makes JAX visit them like arrays."""
    return isinstance(node, Unreadable)


def guard_unreadable(theta: PyTree) -> PyTree:
    """A scenario to hand to a user's function: each unreadable field raises when it is used."""
    return jax.tree.map(
        lambda node: _RaisesOnUse(node) if is_unreadable(node) else node,
        theta,
        is_leaf=is_unreadable,
    )


def refuse_unreadable(tree: PyTree) -> None:
    """Raise the reason of the first unreadable field, if there is one."""
    for node in jax.tree.leaves(tree, is_leaf=is_unreadable):
        if is_unreadable(node):
            node.refuse()
