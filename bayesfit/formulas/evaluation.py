"""The value of an expression, by NumPy."""

import itertools
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesfit.display import counted
from bayesfit.errors import InputError
from bayesfit.formulas.expression import Expr, Opaque, walk
from bayesfit.formulas.operations import IN_NUMPY
from bayesfit.native import Floats, Ints

_PROBE_ROWS = 64


def evaluate(
    expression: Expr, columns: Mapping[Any, Floats], size: int, parameters: Mapping[Any, Any] | None = None
) -> Floats:
    """One float64 per row. The result may be a view of a column, and must not be written to."""
    nodes = walk([expression])
    uses = Counter(arg for node in nodes for arg in node.args)
    values: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            args = [values[arg] for arg in node.args]
            if node.op == "constant":
                values[node] = node.value
            elif node.op == "column":
                values[node] = columns[node.value]
            elif node.op == "parameter":
                values[node] = (parameters or {})[node.value]
            elif node.op == "call":
                values[node] = _call(node.value, args, [arg.op != "vector" for arg in node.args])
            elif node.op == "vector":
                values[node] = np.array(args, dtype=np.float64)
            elif node.op == "element":
                vector = np.array([(parameters or {})[name] for name in node.value], dtype=np.float64)
                values[node] = vector[checked_index(node, np.asarray(args[0]))]
            else:
                values[node] = np.asarray(IN_NUMPY[node.op](*args), dtype=np.float64)
            for arg in node.args:
                uses[arg] -= 1
                if not uses[arg]:
                    del values[arg]
    result = np.asarray(values[expression], dtype=np.float64)
    return result if result.shape == (size,) else np.broadcast_to(result, (size,))


def checked_index(element: Expr, index: Floats) -> Ints:
    """The values of an element's index, which must be whole and in range."""
    size = len(element.value)
    if (bad := ~((index >= 0) & (index < size) & (index == np.floor(index)))).any():
        raise InputError(
            f"The index of {element.value[0].rpartition('[')[0]!r} must be a whole number from 0 to {size - 1}, "
            f"but is {index[bad].flat[0]:g} for {counted(bad.sum(), 'row')}."
        )
    return index.astype(np.int64)


def _call(opaque: Opaque, args: list[Any], by_row: list[bool]) -> Floats:
    arguments = [_read_only(arg) if np.ndim(arg) else float(arg) for arg in args]
    name = getattr(opaque.function, "__name__", repr(opaque.function))
    try:
        result = np.asarray(opaque.function(**dict(zip(opaque.names, arguments, strict=True))))
    except Exception as error:
        given = zip(opaque.names, arguments, strict=True)
        numbers = ", ".join(f"{key} = {value:g}" for key, value in given if not np.ndim(value))
        name += f" at {numbers}" if numbers else ""
        raise InputError(
            f"The function {name} failed: {type(error).__name__}: {error}. It gets columns as read-only "
            "arrays of any length and parameters as numbers, and must return one number per row."
        ) from error
    rows = np.broadcast_shapes(*map(np.shape, itertools.compress(arguments, by_row)))
    if result.dtype.kind not in "biuf" or result.shape not in ((), rows):
        raise InputError(
            f"The function {name} must return one real number per row, but returned {result.dtype} of shape "
            f"{result.shape} for arguments of shape {rows}."
        )
    return result.astype(np.float64, copy=False)


def _read_only(array: Floats) -> Floats:
    view = array.view()
    view.flags.writeable = False
    return view


def is_opaque(expression: Expr) -> bool:
    """Whether parameters pass through a function that could not be traced."""
    return any(node.op == "call" and node.has_parameter for node in walk([expression]))


def require_row_by_row(
    expression: Expr, columns: Mapping[Any, Floats], size: int, parameters: Mapping[str, float]
) -> None:
    """Refuse a function whose result for one row depends on the others: rows come in chunks, reordered."""
    calls = [node for node in walk([expression]) if node.op == "call" and node.has_column]
    size = min(size, _PROBE_ROWS)
    for node in calls if size > 1 else []:
        head = {key: values[:size] for key, values in columns.items()}
        together = evaluate(node, head, size, parameters)
        # Half the rows may have the maximum of all, and one row repeated has no order.
        ends = np.argsort(together)[[0, -1]]
        parts = [np.arange(size)[::-2], *(np.full(3, row) for row in ends)]
        apart = [
            evaluate(node, {key: head[key][some] for key in head}, len(some), parameters) for some in parts
        ]
        if not np.allclose(together[np.hstack(parts)], np.hstack(apart), rtol=1e-9, atol=0, equal_nan=True):
            raise InputError(
                f"The function of {', '.join(node.value.names)} gives a row a value that depends on the "
                "other rows (through a sum, a mean or a random number, say). Events are read in chunks and "
                "reordered, so work out such a quantity beforehand, as a constant or a column."
            )
