"""JAX's primitives as NumPy expressions: those that the stages on matrices use."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from .graph import Step


class Unsupported(Exception):
    """A step has no translation, so its graph must be compiled."""


_OPERATORS = {
    "add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**", "and": "&", "or": "|", "xor": "^",
    "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!=",
}  # fmt: skip
_UFUNCS = {"max": "maximum", "min": "minimum", "is_finite": "isfinite", "rem": "fmod"}
_UFUNCS |= {
    name: name for name in ("sqrt", "log", "log1p", "exp", "cos", "sign", "floor", "square")
}
_PREFIXES = {"neg": "-", "not": "~", "abs": "abs", "copy": "", "stop_gradient": ""}
_REDUCTIONS = {
    "sum": "add",
    "max": "maximum",
    "min": "minimum",
    "or": "logical_or",
    "and": "logical_and",
}
_THREADED = 2**13  # Multiplications, beyond which BLAS may use threads.
ELEMENTWISE = {*_OPERATORS, *_UFUNCS, *_PREFIXES, "select_n", "convert_element_type", "integer_pow"}


def expression(step: Step, operands: Sequence[Any]) -> str:
    """Python for one step, in terms of `FUNCTIONS` and the operands' names."""
    name, given, result = step.primitive.name, step.parameters.value, step.results[0]
    names, kind = [value.name for value in operands], result.dtype.kind
    a = names[0] if names else ""
    if name == "div" and kind != "f":
        return f"(({a} - fmod({a}, {names[1]})) // {names[1]})"
    if name in _OPERATORS:
        return f" {_OPERATORS[name]} ".join(names)
    if name in _UFUNCS or name in _PREFIXES:
        return f"{(_UFUNCS | _PREFIXES)[name]}({', '.join(names)})"
    if name == "select_n" and operands[0].dtype == bool:
        whole = not operands[0].held
        return (
            f"{names[2]} if {a} else {names[1]}" if whole else f"where({a}, {names[2]}, {names[1]})"
        )
    if name == "convert_element_type":
        to = f"np.{result.dtype.name}"
        return (
            a
            if operands[0].dtype == result.dtype
            else f"{a}.astype({to})"
            if operands[0].held
            else f"{to}({a})"
        )
    if name.removeprefix("reduce_") in _REDUCTIONS:
        start = ""
        if name in ("reduce_max", "reduce_min") and not np.prod(operands[0].shape):
            start = f", initial={'-' * (name == 'reduce_max')}np.inf"
        ufunc = _REDUCTIONS[name.removeprefix("reduce_")]
        return f"{ufunc}.reduce({a}, {tuple(given['axes'])}, np.{result.dtype.name}{start})"
    if name not in _RULES:
        raise Unsupported(name)
    return _RULES[name](names, given, [value.shape for value in operands], result)


def _slice(names: list[str], given: Any, shapes: Any, result: Any) -> str:
    strides = given["strides"] or [1] * len(shapes[0])
    ranges = zip(given["start_indices"], given["limit_indices"], strides, strict=True)
    return f"{names[0]}[{''.join(f'{a}:{b}:{c}, ' for a, b, c in ranges) or '()'}]"


def _split(names: list[str], given: Any, shapes: Any, result: Any) -> str:
    ends, lead = np.cumsum([0, *given["sizes"]]), ":, " * given["axis"]
    return "".join(f"{names[0]}[{lead}{ends[k]}:{ends[k + 1]}], " for k in range(len(ends) - 1))


def _reshape(names: list[str], given: Any, shapes: Any, result: Any) -> str:
    if given.get("dimensions") is not None and "new_sizes" in given:
        raise Unsupported("reshape")
    return f"{names[0]}.reshape({result.shape}){'' if result.shape else '[()]'}"


def _dot(names: list[str], given: Any, shapes: Any, result: Any) -> str:
    (left, right), batch = given["dimension_numbers"]
    if any(batch) or len(left) != 1 or max(map(len, shapes)) > 2:
        raise Unsupported("dot_general")
    a, b = names[0] + ".T" * (left[0] < len(shapes[0]) - 1), names[1] + ".T" * right[0]
    work = np.prod(shapes[0]) * np.prod(shapes[1]) / max(shapes[1][right[0]], 1)
    large = work > _THREADED and result.shape and result.dtype in _LAPACK
    return f"product({a}, {b})" if large else f"{a}.dot({b})"


def _pad(names: list[str], given: Any, shapes: Any, result: Any) -> str:
    if any(low < 0 or high < 0 or gap for low, high, gap in given["padding_config"]):
        raise Unsupported("pad")
    inside = (
        f"slice({c[0]}, {c[0] + n}), "
        for c, n in zip(given["padding_config"], shapes[0], strict=True)
    )
    return f"put(spread({names[1]}, {result.shape}), ({''.join(inside)}), {names[0]})"


def _gather(names: list[str], given: Any, shapes: Any, result: Any) -> str:
    numbers = given["dimension_numbers"]
    rows = numbers.start_index_map == numbers.collapsed_slice_dims == (0,)
    if (
        not (rows and result.shape == shapes[1][:-1] + shapes[0][1:])
        or numbers.operand_batching_dims
    ):
        raise Unsupported("gather")
    if given["mode"] not in (GatherScatterMode.CLIP, GatherScatterMode.PROMISE_IN_BOUNDS):
        raise Unsupported("gather")
    return f"{names[0]}.take({names[1]}[..., 0], 0, None, 'clip')"


def _scatter(names: list[str], given: Any, shapes: Any, result: Any) -> str:
    if (
        given["mode"] != GatherScatterMode.PROMISE_IN_BOUNDS
        or len(shapes[0]) != 1
        or len(shapes[1]) != 2
    ):
        raise Unsupported("scatter")
    return f"put({names[0]}.copy(), {names[1]}[:, 0], {names[2]})"


def _dynamic_slice(names: list[str], given: Any, shapes: Any, result: Any) -> str:
    return f"{names[0]}[{_windows(names[1:], shapes[0], result.shape)}]"


def _dynamic_update(names: list[str], given: Any, shapes: Any, result: Any) -> str:
    return f"put({names[0]}.copy(), ({_windows(names[2:], *shapes[:2])}), {names[1]})"


def _windows(starts: list[str], whole: tuple[int, ...], part: tuple[int, ...]) -> str:
    ranges = zip(starts, whole, part, strict=True)
    return "".join(f"window({at}, {n}, {size}), " for at, n, size in ranges)


def _on_one(text: str, dimensions: int = 2) -> Callable[..., str]:
    """A rule for an operation that NumPy or LAPACK does on a single array, and not on a batch."""

    def rule(names: list[str], given: Any, shapes: Any, result: Any) -> str:
        if len(shapes[0]) != dimensions:
            raise Unsupported(text)
        return text.format(*names, **given, type=result.dtype.name)

    return rule


_RULES: dict[str, Callable[..., str]] = {
    "slice": _slice,
    "split": _split,
    "reshape": _reshape,
    "squeeze": _reshape,
    "dot_general": _dot,
    "pad": _pad,
    "gather": _gather,
    "scatter": _scatter,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "integer_pow": lambda n, g, *_: f"{n[0]} ** {g['y']}",
    "transpose": lambda n, g, *_: f"{n[0]}.transpose({g['permutation']})",
    "concatenate": lambda n, g, *_: f"concatenate([{', '.join(n)}], {g['dimension']})",
    "stack": lambda n, g, *_: (
        f"np.stack([{', '.join(n)}], {g['axis']})" if g["axis"] else f"np.array([{', '.join(n)}])"
    ),
    "unstack": lambda n, g, *_: (
        f"{n[0]}.swapaxes(0, {g['axis']})"
        if g["axis"] < 2
        else f"np.moveaxis({n[0]}, {g['axis']}, 0)"
    ),
    "iota": lambda n, g, s, r: f"np.indices({r.shape})[{g['dimension']}].astype(np.{r.dtype.name})",
    "argmin": _on_one("np.{type}({0}.argmin())", 1),
    "top_k": _on_one("top_k({0}, {k})", 1),
    "cholesky": _on_one("cholesky({0})"),
    "lu": _on_one("lu({0})"),
    "triangular_solve": _on_one(
        "trsm({0}, {1}, {left_side}, {lower}, {transpose_a}, {unit_diagonal})"
    ),
}
_LAPACK = {
    np.dtype(dtype): (
        *get_lapack_funcs(("potrf", "getrf", "laswp"), dtype=dtype),
        get_blas_funcs("trsm", dtype=dtype),
    )
    for dtype in (np.float32, np.float64)
}


def _spread(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    return _put(np.empty(shape, value.dtype), ..., value)


def _put(array: np.ndarray, where: Any, values: Any) -> np.ndarray:
    array[where] = values
    return array


def _window(start: Any, length: int, size: int) -> slice:
    start = min(max(int(start), 0), length - size)
    return slice(start, start + size)


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """By SciPy's BLAS. NumPy has its own, whose threads would spin against those of LAPACK."""
    left, right = b.reshape(len(b), -1).T, a.reshape(-1, len(b)).T
    turn_left, turn_right = not left.flags.f_contiguous, not right.flags.f_contiguous
    left, right = left.T if turn_left else left, right.T if turn_right else right
    if a.ndim == b.ndim:
        gemm = get_blas_funcs("gemm", dtype=a.dtype)
        return gemm(1, left, right, trans_a=turn_left, trans_b=turn_right).T
    gemv = get_blas_funcs("gemv", dtype=a.dtype)
    return (
        gemv(1, left, a, trans=turn_left)
        if a.ndim == 1
        else gemv(1, right, b, trans=not turn_right)
    )


def _top_k(values: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    order = (-values).argsort(kind="stable")[:k]
    return values[order], order.astype(np.int32)


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    factor, failure = _LAPACK[matrix.dtype][0](matrix, True)
    return factor * np.nan if failure else factor


def _lu(matrix: np.ndarray) -> tuple[np.ndarray, ...]:
    _, getrf, laswp, _ = _LAPACK[matrix.dtype]
    factors, pivots, _ = getrf(matrix)
    order = laswp(np.arange(len(matrix), dtype=matrix.dtype)[:, None], pivots)
    return factors, pivots, order[:, 0].astype(np.int32)


def _trsm(
    a: np.ndarray, b: np.ndarray, left: bool, lower: bool, transpose: bool, unit: bool
) -> Any:
    return _LAPACK[a.dtype][3](1, a, b, not left, lower, transpose, unit)


FUNCTIONS: dict[str, Any] = {
    "np": np, "spread": _spread, "put": _put, "window": _window, "top_k": _top_k,
    "cholesky": _cholesky, "lu": _lu, "trsm": _trsm, "product": _product,
}  # fmt: skip
FUNCTIONS |= {
    name: getattr(np, name)
    for name in [*_UFUNCS.values(), *_REDUCTIONS.values(), "where", "concatenate"]
}
