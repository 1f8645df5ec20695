"""Fields of a user's data that cannot become arrays, such as text, dates or ragged lists.

Real tables carry such fields beside the numbers, and they must do no harm unless a function reads
them. The reader puts an `Unreadable` in the place of each. It has no leaves, so the solver never
sees it. Before a scenario is handed to a user's function, `as_seen` turns it into an object that
raises the reason as soon as anything is done with it.
"""

import dataclasses
from typing import Any, NoReturn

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
        raise self.error(self.reason)


@jax.tree_util.register_pytree_node_class
class _Refusal:
    """What a function sees of an `Unreadable` field.

    It is a pytree, so that the function can pass the whole scenario on to a `jit` or a `scan`. Its
    one leaf is NaN, so that code which adds up all leaves cannot silently leave the field out.
    """

    def __init__(self, field: Unreadable) -> None:
        self._field = field

    def tree_flatten(self) -> tuple[tuple[float], tuple[str, type[Exception]]]:
        return (np.nan,), (self._field.reason, self._field.error)

    @classmethod
    def tree_unflatten(cls, field: tuple[str, type[Exception]], _: Any) -> "_Refusal":
        return cls(Unreadable(*field))

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        self._field.refuse()

    def __getattr__(self, name: str) -> NoReturn:
        self._refuse()

    def __repr__(self) -> str:
        return f"<{self._field.reason}>"


# Python looks these methods up on the class, so `__getattr__` does not catch them.
_BINARY = "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift"
_OTHER = "eq ne lt le gt ge neg pos abs invert bool int float index getitem iter len contains"
for _name in f"{_BINARY} r{_BINARY.replace(' ', ' r')} {_OTHER} array jax_array".split():
    setattr(_Refusal, f"__{_name}__", _Refusal._refuse)


def is_unreadable(node: Any) -> bool:
    return isinstance(node, Unreadable)


def as_seen(theta: PyTree) -> PyTree:
    """A scenario in which each unreadable field raises its reason when it is used."""
    return jax.tree.map(
        lambda node: _Refusal(node) if is_unreadable(node) else node, theta, is_leaf=is_unreadable
    )


def refuse_unreadable(tree: PyTree) -> None:
    """Raise the reason of the first unreadable field, if there is one."""
    for node in jax.tree.leaves(tree, is_leaf=is_unreadable):
        if is_unreadable(node):
            node.refuse()
