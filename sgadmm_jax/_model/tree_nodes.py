"""What the ways of building a `ScenarioTree` have in common.

`tree_from_stages` and `tree_from_paths` each return `Nodes`, from which `tree` makes the tree.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from .arrays import AnyArray, UserData
from .data import Reader
from .labels import Dimension
from .unreadable import refuse_unreadable


class Nodes(NamedTuple):
    """All nodes of a tree, numbered stage by stage.

    Attributes:
        parents: The index of each node's parent, and -1 for the root.
        data: A pytree of arrays with a leading axis of nodes.
        probabilities: Each node's probability given its parent, or `None` for even ones.
        dimensions: The labelled dimensions that the data had before it became plain arrays.
    """

    parents: Int[np.ndarray, " nodes"]
    data: PyTree
    probabilities: Float[AnyArray, " nodes"] | None
    dimensions: Sequence[Dimension]


def read_probabilities(probabilities: UserData, name: str, reader: Reader) -> AnyArray:
    """The argument of this name as one floating-point array. Its values are not checked.

    If it is labelled, it is put in the order of the rows that the `reader` has already read.
    """
    # A list of numbers is read as one array, and a tuple as a pytree.
    listed = list(probabilities) if isinstance(probabilities, tuple) else probabilities
    array = reader.sharing_labels().read(listed, name)
    refuse_unreadable(array)
    if isinstance(array, list):  # A list that holds arrays has been read item by item.
        array = jnp.stack(array)
    if not hasattr(array, "shape"):
        raise TypeError(f"{name}: expected an array, got {type(probabilities).__name__}")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
