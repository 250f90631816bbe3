"""A column of any library and any type, as float64."""

from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from bayesfit.errors import InputError
from bayesfit.inputs.names import Request
from bayesfit.inputs.numbers import NumberReader, arrow_floats
from bayesfit.inputs.table import Chunk, Places

_KINDS = {"c": "complex numbers", "M": "dates", "m": "time spans", "V": "records"}


def converted(columns: Mapping[str, Any], requests: Sequence[Request], rows: range, source: str) -> Chunk:
    """The chunk for some `rows` of a source, from those rows of each column in use."""
    places = Places("row", rows, source)
    arrays = {}
    for request in requests:
        column = columns[request.column]
        if len(column) != len(rows):
            raise InputError(f"Column {request.column!r} of {source} is cut off or damaged. Write it again.")
        arrays[request.key] = _as_float(column, request, places)
    return Chunk(arrays, places)


def library_of(thing: Any) -> str:
    """The package that defines an object's type, found without importing any."""
    known = ("pandas", "polars", "pyarrow", "awkward", "uproot")
    packages = (kind.__module__.partition(".")[0] for kind in type(thing).__mro__)
    return next((package for package in packages if package in known), "")


def refuse_lists(request: Request, source: str) -> InputError:
    return InputError(
        f"Column {request.column!r} of {source} holds one value in each row, not a list, so {request.key} "
        f"has no meaning. Write {request.column} alone."
    )


def _as_float(column: Any, request: Request, places: Places) -> np.ndarray:
    if isinstance(column, np.ndarray):
        return _from_numpy(column, request, places)
    library = library_of(column)
    if library == "pandas":
        if isinstance(column.dtype, np.dtype):
            return _from_numpy(column.to_numpy(), request, places)
        if not hasattr(column.array, "__arrow_array__"):
            return _from_numpy(np.asarray(column), request, places)
        column = column.array.__arrow_array__()
    elif library == "polars":
        column = column.to_arrow()
    elif library == "awkward":
        import awkward as ak

        if isinstance(column.layout, ak.contents.NumpyArray):
            return _from_numpy(column.to_numpy(), request, places)
        column = ak.to_arrow(column, extensionarray=False)
    elif library != "pyarrow":
        return _from_objects(column, request, places)
    return _from_arrow(column, request, places)


def _from_numpy(array: np.ndarray, request: Request, places: Places) -> np.ndarray:
    if type(array) is not np.ndarray and not np.ma.isMaskedArray(array):
        array = np.asarray(array)
    if array.ndim > 2:
        raise _refuse_type("lists of lists", request, places)
    if array.ndim == 2:
        width = array.shape[1]
        if request.length:
            return np.full(len(array), float(width))
        if request.item is None:
            raise _refuse_jagged(request, places)
        if not -width <= request.item < width:
            return np.full(len(array), np.nan)
        array, request = array[:, request.item], Request(request.key, request.column)
    kind = array.dtype.kind
    if kind in _KINDS:
        raise _refuse_type(_KINDS[kind], request, places)
    if kind not in "fiub":
        return _from_objects(array.tolist(), request, places)
    if request.wants_lists:
        raise refuse_lists(request, places.source)
    if type(array) is not np.ndarray:
        array = np.ma.filled(array.astype(np.float64), np.nan)
    return np.ascontiguousarray(array, dtype=np.float64)


def _from_objects(cells: Sequence[Any], request: Request, places: Places) -> np.ndarray:
    values = np.full(len(cells), np.nan)
    texts: dict[int, str] = {}
    for row, cell in enumerate(cells):
        if isinstance(cell, list | tuple) or (isinstance(cell, np.ndarray) and cell.ndim):
            if request.length:
                cell = len(cell)
            elif request.item is None:
                raise _refuse_jagged(request, places)
            else:
                cell = cell[request.item] if -len(cell) <= request.item < len(cell) else None
        elif request.wants_lists and not _is_missing(cell):
            raise refuse_lists(request, places.source)
        if isinstance(cell, float | Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64):
            try:
                values[row] = float(cell)
            except OverflowError:
                values[row] = -np.inf if cell < 0 else np.inf
        elif isinstance(cell, str | bytes):
            texts[row] = cell if isinstance(cell, str) else cell.decode(errors="replace")
        elif not _is_missing(cell):
            raise InputError(
                f"Column {request.column!r} holds {cell!r:.60} in {places.where(row)}, which is not a "
                "real number."
            )
    if texts:
        import pyarrow as pa

        rows = list(texts)
        values[rows] = _from_text(pa.array(texts.values()), request, lambda i: places.where(rows[i]))
    return values


def _is_missing(cell: Any) -> bool:
    if isinstance(cell, float):
        return cell != cell
    return cell is None or type(cell).__name__ in ("NAType", "MaskedConstant")


def _from_arrow(array: Any, request: Request, places: Places) -> np.ndarray:
    import pyarrow as pa

    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if isinstance(array, pa.ExtensionArray):
        if array.type.extension_name.startswith("pandas."):
            raise _refuse_type(f"values of the type {array.type.extension_name}", request, places)
        array = array.storage
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind, types = array.type, pa.types
    if types.is_null(kind):
        return np.full(len(array), np.nan)
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return _from_arrow_lists(array, request, places)
    if types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind):
        if request.wants_lists:
            raise refuse_lists(request, places.source)
        return _from_text(array.cast(pa.large_string()), request, places.where)
    if types.is_decimal(kind):
        # Arrow's direct cast is not correctly rounded, which moves values across bin edges.
        array = array.cast(pa.string())
    elif not (types.is_floating(kind) or types.is_integer(kind) or types.is_boolean(kind)):
        what = "dates or times" if types.is_temporal(kind) else f"values of the type {kind!s:.80}"
        raise _refuse_type(what, request, places)
    if request.wants_lists:
        raise refuse_lists(request, places.source)
    return arrow_floats(array if kind == pa.float64() else array.cast(pa.float64(), safe=False))


def _from_arrow_lists(array: Any, request: Request, places: Places) -> np.ndarray:
    import pyarrow as pa
    import pyarrow.compute as pc

    if not request.wants_lists:
        raise _refuse_jagged(request, places)
    lengths = arrow_floats(pc.list_value_length(array).cast(pa.float64()))
    if request.item is None:
        return lengths
    if pa.types.is_nested(array.type.value_type):
        raise _refuse_type("lists of lists or of records", request, places)
    counts = np.nan_to_num(lengths).astype(np.int64)
    within = np.full(len(counts), request.item) if request.item >= 0 else counts + request.item
    positions = pa.array(np.cumsum(counts) - counts + within, mask=(within < 0) | (within >= counts))
    return _from_arrow(array.flatten().take(positions), Request(request.key, request.column), places)


def _from_text(array: Any, request: Request, where: Callable[[int], str]) -> np.ndarray:
    return NumberReader(request.column, in_file=False).read(array, where)


def _refuse_jagged(request: Request, places: Places) -> InputError:
    name = request.column
    return InputError(
        f"Column {name!r} of {places.source} holds a list in each row. Take one item, such as {name}[0], "
        f"with the selection len({name}) > 0."
    )


def _refuse_type(what: str, request: Request, places: Places) -> InputError:
    return InputError(
        f"Column {request.column!r} of {places.source} holds {what}. Store what you need as real numbers."
    )
