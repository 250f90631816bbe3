"""HDF5 files, also as pandas and netCDF write them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bayesfit.errors import InputError, listed, suggest
from bayesfit.inputs.convert import converted
from bayesfit.inputs.names import Request
from bayesfit.inputs.stored import Stored, in_use
from bayesfit.inputs.table import Chunk, Table, reading

_FILTERS = {
    305: "LZO",
    307: "bzip2",
    32001: "blosc",
    32004: "LZ4",
    32008: "bitshuffle",
    32015: "zstd",
    32026: "blosc2",
}
_LZO = 305
_PICKLED_NONE = "N."
_NETCDF_FILL = 9.969209968386869e36
_NETCDF_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


class Hdf5Table(Table):
    """A dataset of records, a group with a dataset for each column, or a frame in pandas' fixed format."""

    def __init__(self, path: Path, name: str, inside: str | None) -> None:
        import h5py

        self.files = (path,)
        with reading(name, "HDF5"), h5py.File(path, "r") as file:
            if inside is None:
                tables = _hdf5_tables(file)
                if len(tables) != 1:
                    raise InputError(
                        f"{name} holds {f'the tables {listed(tables)}' if tables else 'no table'}. "
                        f"Name a group or a dataset of records, as in '{name}:{(tables or ['events'])[0]}'."
                    )
                inside = tables[0]
            if inside not in file:
                raise InputError(f"There is no {inside!r} in {name}. {suggest(inside, _hdf5_tables(file))}")
            node = file[inside]
            self.inside = node.name
            self.name = name if node.name == "/" else f"{name}:{node.name.lstrip('/')}"
            stored = _hdf5_columns(node, self.name)
        self.columns = tuple(column.strip() for column, _ in stored)
        self._stored = [place for _, place in stored]

    def _pieces(self, requests: Sequence[Request], rows: int) -> Iterator[Chunk]:
        import h5py

        used, size = in_use(self, self._stored, requests)
        with reading(self.name, "HDF5"), h5py.File(self.files[0], "r") as file:
            datasets = {stored.array: _readable(file[stored.array], self.name) for stored in used.values()}
            for name, stored in used.items():
                if _is_encoded(file[stored.levels or stored.array].attrs, stored.part):
                    raise InputError(
                        f"Column {name!r} of {self.name} holds packed numbers, categories, dates or objects. "
                        "Store it as plain numbers."
                    )
            levels = {name: _readable(file[s.levels], self.name)[:] for name, s in used.items() if s.levels}
            for start in range(0, size, rows):
                stop = min(start + rows, size)
                columns = {}
                for array, dataset in datasets.items():
                    parts = {name: stored.part for name, stored in used.items() if stored.array == array}
                    columns.update(_hdf5_rows(dataset, parts, slice(start, stop)))
                for name, values in levels.items():
                    columns[name] = np.ma.masked_where(columns[name] < 0, values[columns[name]])
                yield converted(columns, requests, range(start, stop), self.name)


def _readable(dataset: Any, name: str) -> Any:
    """The dataset, once every filter that compressed it is loaded."""
    import h5py

    settings = dataset.id.get_create_plist()
    for code, _, _, label in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import hdf5plugin  # noqa: F401  (importing it registers its filters)
        if not h5py.h5z.filter_avail(code):
            plugin = (
                "Run `pip install hdf5plugin`, or write" if code in _FILTERS and code != _LZO else "Write"
            )
            raise InputError(
                f"{name} is compressed with the filter {_FILTERS.get(code) or _text(label) or code}, which h5py "
                f"lacks. {plugin} the file with zlib (gzip), or as Parquet."
            )
    return dataset


def _is_encoded(attributes: Any, part: str | int | None) -> bool:
    """Whether netCDF or pandas has marked the stored numbers as standing for something else."""
    if any(name in attributes for name in ("scale_factor", "add_offset", "_Unsigned")):
        return True
    marks = " ".join(str(attributes.get(key)) for key in ("value_type", f"{part}_dtype", f"{part}_meta"))
    # pandas notes the type of an empty or a plain block too.
    if "value_type" in attributes and not re.fullmatch(
        r"(?:float|u?int)\d+|bool", _text(attributes["value_type"])
    ):
        return True
    if re.fullmatch(r"date|(?:datetime|timedelta)(?:64.*)?|object", _text(attributes.get("kind"))):
        return True
    return any(word in marks for word in ("datetime", "timedelta", "category"))


def _hdf5_rows(dataset: Any, parts: dict[str, Any], rows: slice) -> dict[str, np.ndarray]:
    if dataset.dtype.names and None not in parts.values():
        # All fields in one read, since each read decompresses whole records.
        records = dataset.fields(list(parts.values()))[rows]
        return {name: records[field] for name, field in parts.items()}
    columns = {name: dataset[rows] if part is None else dataset[rows, part] for name, part in parts.items()}
    return {name: _without_missing(column, dataset.attrs) for name, column in columns.items()}


def _without_missing(column: np.ndarray, attributes: Any) -> np.ndarray:
    """The column, masked where netCDF's conventions say that a value is missing."""
    if column.dtype.kind not in "fiu":
        return column

    def numbers(key: str) -> np.ndarray:
        given = np.ravel(attributes.get(key, []))
        if given.dtype.kind not in "fiu":
            given = np.array(
                re.findall(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", " ".join(map(_text, given))), float
            )
        # A mark may be stored more precisely than the data.
        return given.astype(column.dtype) if column.dtype.kind == "f" else given

    marks = [*numbers("_FillValue"), *numbers("missing_value")]
    if "DIMENSION_LIST" in attributes and "_FillValue" not in attributes and column.dtype in ("f4", "f8"):
        marks.append(column.dtype.type(_NETCDF_FILL))
    missing = np.isin(column, marks)
    for low in (*numbers("valid_min"), *numbers("valid_range")[:1]):
        missing |= column < low
    for high in (*numbers("valid_max"), *numbers("valid_range")[1:2]):
        missing |= column > high
    return np.ma.masked_where(missing, column) if missing.any() else column


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _hdf5_tables(file: Any) -> list[str]:
    import h5py

    tables: dict[str, None] = {}

    def visit(name: str, node: Any) -> None:
        # PyTables and pandas keep indices and categories in tables of their own.
        if (
            isinstance(node, h5py.Dataset)
            and node.shape
            and not re.search(r"/_i_|/meta/.+/meta/", f"/{name}")
        ):
            tables[name if node.dtype.names else name.rpartition("/")[0] or "/"] = None

    file.visititems(visit)
    return list(tables)


def _hdf5_columns(node: Any, name: str) -> list[tuple[str, Stored]]:
    import h5py

    if isinstance(node, h5py.Dataset):
        if not node.dtype.names or node.ndim != 1:
            raise InputError(
                f"{name} is an array without names for its columns. Name the group that holds the columns."
            )
        if any(field.startswith("values_block_") for field in node.dtype.names):
            raise InputError(
                f"{name} is in pandas' table format, which keeps the names of its columns in a pickle. "
                "Write it with data_columns=True or format='fixed', or as Parquet."
            )
        return [(field, Stored(node.name, len(node), field)) for field in node.dtype.names]
    if "pandas_type" in node.attrs and "table" in node:
        return _hdf5_columns(node["table"], name)
    if "pandas_type" in node.attrs and "nblocks" in node.attrs:
        return _frame_columns(node, name)
    columns = []
    for label, child in node.items():
        if isinstance(child, h5py.Dataset) and not _text(child.attrs.get("NAME")).startswith(
            _NETCDF_DIMENSION
        ):
            columns.append((label, Stored(child.name, len(child) if child.shape else None)))
    if not columns:
        raise InputError(f"{name} holds no columns. {suggest(node.name, _hdf5_tables(node.file))}")
    return columns


def _frame_columns(node: Any, name: str) -> list[tuple[str, Stored]]:
    """The columns of a frame in pandas' fixed format, and the named levels of its index."""
    levels = _levels(node, "axis1")
    rows = levels[0][1] if levels else node["axis1"]
    # An empty array is stored as one placeholder, with its true shape as an attribute.
    size = 0 if "shape" in rows.attrs else len(rows)
    columns = [
        (label, Stored(node[f"block{block}_values"].name, size, index))
        for block in range(int(node.attrs["nblocks"]))
        for index, label in enumerate(_labels(node, f"block{block}_items", name))
    ]
    taken = {label for label, _ in columns}
    for values, codes in levels or [(rows, None)]:
        label = _text(values.attrs.get("name", _PICKLED_NONE))
        if label != _PICKLED_NONE and label not in taken:
            place = (
                Stored(values.name, size) if codes is None else Stored(codes.name, size, None, values.name)
            )
            columns.append((label, place))
    return columns


def _levels(node: Any, key: str) -> list[tuple[Any, Any]]:
    """For each level of a MultiIndex, its distinct values and each entry's index into them."""
    count = int(node.attrs.get(f"{key}_nlevels", 0))
    return [(node[f"{key}_level{level}"], node[f"{key}_label{level}"]) for level in range(count)]


def _labels(node: Any, key: str, name: str) -> list[str]:
    """The names of a block's columns. The levels of a MultiIndex are joined by dots."""
    levels = [
        [_text(label) for label in _readable(values, name)[:][_readable(codes, name)[:]]]
        for values, codes in _levels(node, key)
    ]
    if not levels:
        return [_text(label) for label in _readable(node[key], name)[:]]
    return [".".join(filter(None, parts)) for parts in zip(*levels, strict=True)]
