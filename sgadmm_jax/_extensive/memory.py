"""What the extensive formulation carries from one point to the next.

The solver's loop holds this without looking inside. The scenarios lie in T tiles of c. One is
*negligible* if its costs count for so little that the residual cannot vouch for its second stage.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool


class Memory(NamedTuple):
    """What is known of each scenario. The last two fields are `None` if none can be negligible.

    Attributes:
        is_in_conflict: Whether it cannot be made feasible.
        is_negligible: Whether its second stage has to be solved by itself.
        multipliers_alone: The multipliers of that separate solve, laid out like a point. Those of
            the bounds are in the places of their variables.
    """

    is_in_conflict: Bool[Array, "T 1 c"]
    is_negligible: Bool[Array, "T 1 c"]
    multipliers_alone: Array
