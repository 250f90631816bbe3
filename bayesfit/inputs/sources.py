"""Chooses the reader for whatever the user gave as a table."""

import os
from collections import Counter
from typing import Any

import numpy as np

from bayesfit.errors import InputError, listed
from bayesfit.inputs.arrow_files import ArrowTable, ParquetTable
from bayesfit.inputs.convert import library_of
from bayesfit.inputs.descriptions import Binned, BinnedTable, TextTable
from bayesfit.inputs.hdf5 import Hdf5Table
from bayesfit.inputs.memory import open_memory
from bayesfit.inputs.numpy_files import NumpyTable
from bayesfit.inputs.paths import COMPRESSIONS, Location, format_of, locate, zip_members
from bayesfit.inputs.root import RootTable, tree_path
from bayesfit.inputs.several import SeveralTables
from bayesfit.inputs.table import Table


def open_table(source: Any) -> Table:
    """The table in a file, in several files or in memory. Only the names of its columns are read now.

    >>> table = open_table({"E [GeV]": [1, 2, None]})
    >>> table.find("e")
    'E [GeV]'
    >>> table.read(["E [GeV]"]).columns
    {'E [GeV]': array([ 1.,  2., nan])}
    """
    if isinstance(source, dict | np.ndarray):
        return open_memory(source)
    if isinstance(source, Table):
        return source
    if isinstance(source, Binned | BinnedTable) or hasattr(source, "variances"):
        raise InputError("This is a histogram, but a table with named columns is needed here.")
    if isinstance(source, list | tuple):
        return _open_files(source)
    if isinstance(source, str | os.PathLike | TextTable) or library_of(source) == "uproot":
        return _open_files([source])
    return open_memory(source)


def _open_files(sources: list[Any] | tuple[Any, ...]) -> Table:
    if not sources:
        raise InputError("The list of files is empty.")
    found: list[tuple[Location, TextTable | None]] = []
    for source in sources:
        if isinstance(source, TextTable):
            found += [(location, source) for location in locate(source.file)]
        elif isinstance(source, str | os.PathLike):
            found += [(location, None) for location in locate(source)]
        elif library_of(source) == "uproot":
            found += [(location, None) for location in locate(tree_path(source))]
        else:
            raise InputError(
                f"A list stands for several files, and cannot hold a {type(source).__name__}. Join tables "
                "in memory into one, and give plain numbers a name: {'x': values}."
            )
    # Files of one name in several folders go by their whole paths.
    names = Counter(path.name for path in {location.path for location, _ in found})
    parts: dict[tuple[Any, ...], Table] = {}
    for location, options in found:
        path = location.path
        part = _open_file(location, path.name if names[path.name] == 1 else str(path), options)
        status = path.stat()
        identity = (status.st_dev, status.st_ino or path.resolve(), getattr(part, "inside", None))
        if identity in parts:
            alias = "" if parts[identity].name == part.name else f" (also as {parts[identity].name})"
            raise InputError(f"{part.name} is listed twice{alias}, so its events would count twice.")
        parts[identity] = part
    tables = list(parts.values())
    return tables[0] if len(tables) == 1 else SeveralTables(tables)


def _open_file(location: Location, name: str, options: TextTable | None) -> Table:
    path, inside = location
    kind = format_of(path)
    if kind == "zip":
        members = zip_members(path, name)
        if members and all(member.endswith(".npy") for member in members):
            kind = "NumPy"
        elif "[Content_Types].xml" in members or "mimetype" in members:
            raise InputError(f"{name} is a spreadsheet or a document. Save the table as CSV.")
        elif len(members) != 1:
            raise InputError(f"{name} must hold one table, but holds {listed(members) or 'none'}. Unpack it.")
    is_text = kind == "text" or kind in COMPRESSIONS
    if options is not None and not is_text:
        raise InputError(f"{name} is not text but {kind}. Give its path without TextTable.")
    if kind == "ROOT":
        return RootTable(path, name, inside)
    if kind == "HDF5":
        return Hdf5Table(path, name, inside)
    if inside is not None:
        raise InputError(f"Only ROOT and HDF5 files hold named tables. Give {name} without ':{inside}'.")
    if is_text:
        from bayesfit.inputs.text.table import TextFile

        return TextFile(path, name, kind, options or TextTable(path))
    if kind == "NumPy":
        return NumpyTable(path, name)
    return ParquetTable(path, name) if kind == "Parquet" else ArrowTable(path, name)
