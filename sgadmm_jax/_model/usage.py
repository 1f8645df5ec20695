"""Find out which fields of the scenarios a game's functions read, by tracing them.

`arguments.check` asks this only when the fields disagree in their lengths or labels. If those that
are read agree, the others are left out, and the call goes on.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._tracing.reader import Reader
from .fields import Field, is_float
from .game import AnyGame, named_constraints, named_costs
from .unreadable import as_seen


def fields_read(game: AnyGame, decisions: Sequence[PyTree], fields: PyTree) -> list[Field]:
    """The fields on which some cost or constraint depends.

    `decisions` are the arguments that come before the scenario. If the functions cannot be traced,
    every field counts as read, since the disagreement among them is then the likely cause.
    """
    functions = [function for _, function in named_costs(game) + named_constraints(game)]
    readable = [field for field in jax.tree.leaves(fields) if field.is_readable]

    def evaluate(theta: PyTree) -> list[Any]:
        arguments = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), decisions)
        return [f(*arguments, as_seen(theta)) for f in functions if f is not None]

    try:
        jaxpr = jax.make_jaxpr(evaluate)(jax.tree.map(_one_row, fields))
    except Exception:
        return readable
    graph = Reader().read(jaxpr)
    operands = [*graph.outputs, *(operand for step in graph.steps for operand in step.operands)]
    used = {operand for operand in operands if isinstance(operand, int)}
    return [field for position, field in enumerate(readable) if position in used]


def _one_row(field: Field) -> Any:
    """The shape and the type of the field in one scenario."""
    if not field.is_readable:
        return field.values
    given = float if is_float(field.values) else field.values.dtype
    dtype = jax.dtypes.canonicalize_dtype(given, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(field.values.shape[1:], dtype)
