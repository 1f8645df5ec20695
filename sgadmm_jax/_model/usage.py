"""Find out which fields of the scenarios a game's functions read, by tracing them.

`arguments.check_arguments` asks this only when the fields disagree in their lengths or labels. If
those that are read agree, the others are left out, and the call goes on.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._tracing.reader import Reader
from .fields import Field, is_float
from .game import AnyGame, named_constraints, named_costs
from .unreadable import Unreadable, guard_unreadable


def fields_read(game: AnyGame, decisions: Sequence[PyTree], fields: PyTree) -> list[Field]:
    """The fields on which some cost or constraint depends.

    If the functions cannot be traced, every numeric field counts as read, since the disagreement
    among the fields is then the likely cause.

    Args:
        game: The game whose functions are traced.
        decisions: The arguments that those functions take before the scenario, such as [x, y].
        fields: The scenarios, as a pytree whose leaves are `Field`s.
    """
    functions = [function for _, function in named_costs(game) + named_constraints(game)]
    readable = [field for field in jax.tree.leaves(fields) if field.is_readable]

    def evaluate_all(theta: PyTree) -> list[PyTree]:
        arguments = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), decisions)
        return [f(*arguments, guard_unreadable(theta)) for f in functions if f is not None]

    try:
        jaxpr = jax.make_jaxpr(evaluate_all)(jax.tree.map(_abstract_row, fields))
    except Exception:
        return readable

    # The graph has only the steps that lead to an output. An operand that is an integer is the
    # index of a value, and the first values are the inputs, which are the readable fields in order.
    graph = Reader().read(jaxpr)
    operands = [*graph.outputs, *(operand for step in graph.steps for operand in step.operands)]
    used_indices = {operand for operand in operands if isinstance(operand, int)}
    return [field for index, field in enumerate(readable) if index in used_indices]


def _abstract_row(field: Field) -> jax.ShapeDtypeStruct | Unreadable:
    """The shape and the type of the field in one scenario. An unreadable field has neither."""
    if not field.is_readable:
        return field.values
    dtype = float if is_float(field.values) else field.values.dtype
    dtype = jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(field.values.shape[1:], dtype)
