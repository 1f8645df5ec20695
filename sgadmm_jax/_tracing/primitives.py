"""What the analyses of a graph know about JAX's primitives.

The analyses of degree, sparsity and kinks do not have a rule for each primitive. They look a step's
*kind* up in the sets here, such as `LINEAR` or `ENTRYWISE`. Of a kind that is in none of them, they
assume the worst: that the step mixes all its inputs, and may jump.

A step's kind is normally the name of its primitive. But a parameter can change what a primitive
does, and a new release of JAX may add one. So the parameters that the rules allow for are listed
too, and `kind_of` gives a step with any other parameter a kind that is in no set.
"""

from typing import Any


def _names(words: str) -> frozenset[str]:
    """The set of the words in a string."""
    return frozenset(words.split())


# Each entry of a result is a copy of an operand's entry, or zero. If the step takes indices, they
# come after the operands that it copies.
COPYING = _names(
    "copy pvary broadcast_in_dim reshape squeeze transpose rev tile slice split concatenate stack "
    "unstack pad gather dynamic_slice"
)
# These are linear functions of all their floating-point operands together.
LINEAR = COPYING | _names(
    "add add_any sub neg select_n reduce_sum cumsum dynamic_update_slice scatter scatter-add"
)
# These are linear in each of their two factors.
PRODUCTS = _names("mul dot_general bcoo_dot_general conv_general_dilated")
COMPARISONS = _names("lt le gt ge eq ne")
_SMOOTH_ENTRYWISE = _names(
    "add add_any sub neg mul div square integer_pow pow sqrt rsqrt cbrt exp exp2 expm1 log log1p "
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh logistic erf erfc erf_inv lgamma "
    "digamma polygamma igamma igammac regularized_incomplete_beta real imag conj complex copy "
    "pvary convert_element_type wave"
)
# Each entry of the result depends only on the same entry of each operand.
ENTRYWISE = (
    _SMOOTH_ENTRYWISE
    | COMPARISONS
    | _names("select_n max min abs clamp sign floor ceil round rem and or not xor is_finite")
    | {"stop_gradient"}
)
# These are differentiable inside their domains.
SMOOTH = (
    LINEAR
    | PRODUCTS
    | _SMOOTH_ENTRYWISE
    | _names("reduce_prod cumprod cumlogsumexp reduce_window_sum scatter-sub scatter-mul fft")
    | _names("cholesky triangular_solve tridiagonal_solve custom_linear_solve lu")
)

# Any primitive may have these parameters. They only say where or how exactly a result is computed,
# or repeat its type and shape.
_HARMLESS = _names(
    "sharding out_sharding accuracy precision preferred_element_type out_dtype weak_type new_dtype "
    "shape new_sizes"
)
# For each primitive, the other parameters that the rules allow for.
_PARAMETERS = {
    "broadcast_in_dim": "broadcast_dimensions",
    "reshape": "dimensions",
    "squeeze": "dimensions",
    "rev": "dimensions",
    "transpose": "permutation",
    "tile": "reps",
    "slice": "start_indices limit_indices strides",
    "split": "sizes axis",
    "concatenate": "dimension",
    "stack": "axis",
    "unstack": "axis",
    "pad": "padding_config",
    "pvary": "axes",
    "dynamic_slice": "slice_sizes",
    "gather": "dimension_numbers slice_sizes unique_indices indices_are_sorted mode fill_value",
    "integer_pow": "y",
    "wave": "name",
    "round": "rounding_method",
    "dot_general": "dimension_numbers",
    "bcoo_dot_general": "dimension_numbers lhs_spinfo",
    "bcsr_dot_general": "dimension_numbers lhs_spinfo",
    "iota": "dtype dimension",
    "conv_general_dilated": "window_strides padding lhs_dilation rhs_dilation dimension_numbers "
    "feature_group_count batch_group_count",
    "reduce_window_sum": "window_dimensions window_strides padding base_dilation window_dilation",
    "fft": "fft_type fft_lengths",
    "triangular_solve": "left_side lower transpose_a conjugate_a unit_diagonal",
    "tridiagonal_solve": "perturb_singular",
    "custom_linear_solve": "const_lengths jaxprs",
}
_PARAMETERS |= {f"reduce_{name}": "axes" for name in ("sum", "prod", "max", "min")}
_PARAMETERS |= {f"cum{name}": "axis reverse" for name in ("sum", "prod", "logsumexp")}
_SCATTER = "dimension_numbers indices_are_sorted unique_indices mode update_consts"
# A plain scatter has an `update_jaxpr` only if it applies a function, as `.at[].apply` does. That
# is not a copy, so the parameter is not listed. In the others it is the operation that they are
# named after.
_PARAMETERS["scatter"] = _SCATTER
_PARAMETERS |= {f"scatter-{name}": f"{_SCATTER} update_jaxpr" for name in ("add", "sub", "mul")}


def kind_of(name: str, parameters: dict[str, Any]) -> str:
    """The name by which the analyses know a step.

    It is the primitive's own name if every parameter that is set is one that the rules allow for.
    Otherwise it is a name that no rule matches, so every analysis assumes the worst of the step.
    """
    known = _HARMLESS | _names(_PARAMETERS.get(name, ""))
    unknown = [key for key, value in parameters.items() if key not in known and value is not None]
    has_rules = name in SMOOTH or name in ENTRYWISE or name in _PARAMETERS
    return f"{name} with {unknown[0]}" if unknown and has_rules else name
