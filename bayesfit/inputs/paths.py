"""From a path as the user wrote it to files, their formats and their bytes."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from bayesfit.errors import InputError, suggest
from bayesfit.inputs.table import reading

_MAGIC = (
    (rb"PAR1[\x00-\x1f]", "Parquet"),
    (rb"ARROW1\0|\xff\xff\xff\xff", "Arrow"),
    (rb"root\0", "ROOT"),
    (rb"\x89HDF\r\n", "HDF5"),
    (rb"\x93NUMPY", "NumPy"),
    (rb"PK\x03\x04|PK\x05\x06", "zip"),
    (rb"\x1f\x8b", "gzip"),
    (rb"BZh[1-9](?:1AY&SY|\x17rE8P)", "bzip2"),
    (rb"\xfd7zXZ\0", "xz"),
    (rb"\x28\xb5\x2f\xfd", "zstd"),
)
_FOREIGN = (
    (rb"\x80[\x02-\x05]", "a pickle, which could run code when read"),
    (rb"\xd0\xcf\x11\xe0", "a spreadsheet"),
    (rb"FEA1", "in version 1 of the Feather format"),
    (rb"SIMPLE  =", "a FITS file"),
    (rb"CDF[\x01\x02\x05]", "in netCDF's classic format, and only netCDF-4 is read"),
    (rb"%PDF-", "a PDF document"),
    (rb"(?i)\s*<(?:!doctype|html|\?xml)", "a web page or XML, perhaps from a failed download"),
    (rb"version https://git-lfs", "a Git LFS pointer, whose data `git lfs pull` fetches"),
)
_SUFFIXES = {
    ".parquet": "Parquet",
    ".pq": "Parquet",
    ".arrow": "Arrow",
    ".feather": "Arrow",
    ".root": "ROOT",
    ".h5": "HDF5",
    ".hdf5": "HDF5",
    ".npy": "NumPy",
    ".npz": "zip",
}
COMPRESSIONS = ("gzip", "bzip2", "xz", "zstd", "zip")


class Location(NamedTuple):
    """A file by its absolute path, and the object within it if one was named."""

    path: Path
    inside: str | None = None


def locate(source: str | os.PathLike[str]) -> list[Location]:
    """The files that "file", "file:object" or a pattern means, in the order of their names."""
    text = os.path.expanduser(os.fsdecode(source))
    if re.match(r"\w{2,}://", text):
        raise InputError(f"{text} is an address. Download the file and give its path.")
    if "\0" in text or not text:
        raise InputError(f"{text!r} is not a path.")
    # A colon or a bracket may be part of a real name, so existing files come before patterns.
    splits = [(text[: m.start()], text[m.end() :]) for m in re.finditer(r":|\Z", text)][::-1]
    for file, inside in splits:
        if os.path.isfile(file):
            return [Location(Path(file).absolute(), inside.strip() or None)]
    if os.path.isdir(text):
        raise InputError(f"{text} is a folder. Name a file, or a pattern such as {Path(text, '*.parquet')}.")
    if os.path.exists(text):
        raise InputError(f"{text} is a pipe or a device, which cannot be read twice. Save it to a file.")
    for file, inside in splits:
        if matches := sorted(filter(os.path.isfile, glob.glob(_escape_folders(file), recursive=True))):
            return [Location(Path(match).absolute(), inside.strip() or None) for match in matches]
    raise _missing(next((file for file, _ in splits[1:] if Path(file).suffix in _SUFFIXES), text))


def format_of(path: Path) -> str:
    """A file's format or compression, from its first bytes; "text" if they show none."""
    with reading(path.name, "a file"), path.open("rb") as file:
        head = file.read(64)
    if not head:
        raise InputError(f"{path.name} is empty.")
    for magic, kind in _MAGIC:
        if re.match(magic, head):
            return kind
    for magic, what in _FOREIGN:
        if re.match(magic, head):
            raise InputError(f"{path.name} is {what}. Give the table as Parquet or CSV.")
    # That reader then says what is wrong; HDF5 may also start after a block of the user's own.
    return _SUFFIXES.get(path.suffix.lower(), "text")


def zip_members(path: Path, name: str) -> list[str]:
    """The files in a zip archive, without the extras that macOS adds."""
    import zipfile

    with reading(name, "a zip archive"), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    return [n for n in names if not n.endswith(("/", ".DS_Store")) and not n.startswith("__MACOSX/")]


def read_bytes(path: Path, name: str, kind: str, size: int) -> Iterator[bytes]:
    """The bytes of a text file, decompressed, in pieces of `size`."""
    with reading(name, kind), ExitStack() as stack:
        stream = stack.enter_context(_opened(path, name, kind, stack))
        while piece := stream.read(size):
            yield piece


def _opened(path: Path, name: str, kind: str, stack: ExitStack) -> Any:
    import bz2
    import gzip
    import lzma
    import zipfile

    if kind == "zstd":
        import pyarrow as pa

        return pa.input_stream(str(path), compression="zstd")
    if kind == "zip":
        return stack.enter_context(zipfile.ZipFile(path)).open(zip_members(path, name)[0])
    openers: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open, "text": open}
    return openers[kind](path, "rb")


def _escape_folders(pattern: str) -> str:
    """Keeps an existing folder such as "runs [old]" from being taken for part of the pattern."""
    folder = next((parent for parent in Path(pattern).parents if os.path.isdir(parent)), None)
    if folder is None:
        return pattern
    return os.path.join(glob.escape(str(folder)), Path(pattern).relative_to(folder))


def _missing(text: str) -> InputError:
    path = Path(text).absolute()
    if re.search(r"[*?]", text):
        return InputError(f"No file matches {path}.")
    try:
        hint = suggest(path.name, sorted(os.listdir(path.parent)))
    except OSError:
        return InputError(f"There is no file {path}: its folder is missing or cannot be read.")
    return InputError(f"There is no file {path}." + (f" {hint}" if hint.startswith("Did") else ""))
