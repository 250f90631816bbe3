"""JSON documents, and entries in them that know their place."""

import json
import math
import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesfit import limits
from bayesfit.errors import InputError, listed, suggest
from bayesfit.files import PathLike
from bayesfit.inputs import decode_text
from bayesfit.inputs.paths import COMPRESSIONS, format_of, read_bytes
from bayesfit.native import Floats

_HEAD_BYTES = 4096
# A workspace spells out every varied histogram, and so is far larger than an analysis file.
_MOST_BYTES = 20 * limits.ANALYSIS_FILE_BYTES
_PIECE_BYTES = 1 << 22


@dataclass(frozen=True)
class Entry:
    """A value in a document. `pointer` is its JSON pointer, and `owners` say in words what it is part of."""

    value: Any
    document: str
    pointer: str = ""
    owners: tuple[str, ...] = ()

    def error(self, message: str) -> InputError:
        owners = f" ({', '.join(self.owners)})" if self.owners else ""
        place = f", at {self.pointer}{owners}" if self.pointer else ""
        return InputError(f"In {self.document}{place}: {message}")

    def fields(self, required: Collection[str], optional: Collection[str] | None = ()) -> dict[str, "Entry"]:
        """The entries of an object. With `optional=None` it may have any further keys."""
        if not isinstance(self.value, dict):
            raise self._expected(f"an object with the keys {listed(required)}")
        known = [*required, *(self.value if optional is None else optional)]
        for key in self.value:
            if key not in known:
                raise self.error(f"The key {key!r} is unknown. {suggest(key, known)}")
        if missing := [key for key in required if key not in self.value]:
            raise self.error(f"The key {listed(missing)} is missing.")
        return {
            key: Entry(value, self.document, f"{self.pointer}/{key}", self.owners)
            for key, value in self.value.items()
        }

    def items(self, kind: str | None = None, *, may_be_empty: bool = False) -> list["Entry"]:
        """The entries of a list. Those with a name count as a `kind` of that name."""
        if not isinstance(self.value, list) or not (self.value or may_be_empty):
            raise self._expected("a list" if may_be_empty else "a list that is not empty")
        entries = []
        for index, value in enumerate(self.value):
            name = value.get("name") if kind and isinstance(value, dict) else None
            owners = (*self.owners, f"{kind} {name!r}") if isinstance(name, str) else self.owners
            entries.append(Entry(value, self.document, f"{self.pointer}/{index}", owners))
        return entries

    def named(self, kind: str, *, may_be_empty: bool = False) -> dict[str, "Entry"]:
        """The objects of a list by their names, which must differ."""
        found: dict[str, Entry] = {}
        for entry in self.items(kind, may_be_empty=may_be_empty):
            name = entry.fields(["name"], None)["name"].name()
            if name in found:
                raise entry.error(
                    f"There is another {kind} of this name, at {found[name].pointer}. Keep one."
                )
            found[name] = entry
        return found

    def name(self) -> str:
        if not isinstance(self.value, str) or not self.value.strip():
            raise self._expected("a name")
        return self.value

    def flag(self) -> bool:
        if not isinstance(self.value, bool):
            raise self._expected("true or false")
        return self.value

    def number(self, *, finite: bool = True) -> float:
        is_number = type(self.value) is float or (type(self.value) is int and abs(self.value) < 10**300)
        if not is_number or math.isnan(self.value) or (finite and math.isinf(self.value)):
            raise self._expected("a finite number" if finite else "a number")
        return float(self.value)

    def sized(self, size: int | None) -> list["Entry"]:
        entries = self.items()
        if size is not None and len(entries) != size:
            raise self.error(f"The list has the length {len(entries)}, but must have the length {size}.")
        return entries

    def numbers(self, size: int | None = None, *, finite: bool = True) -> Floats:
        return np.array([entry.number(finite=finite) for entry in self.sized(size)])

    def _expected(self, what: str) -> InputError:
        return self.error(f"There must be {what}, not {json.dumps(self.value, ensure_ascii=False):.60}.")


def is_workspace(path: PathLike) -> bool:
    """Whether a file is meant as a workspace and not as an analysis file: it is JSON."""
    file = Path(path)
    try:
        kind = format_of(file) if file.is_file() else None
        head = (
            next(read_bytes(file, file.name, kind, _HEAD_BYTES)) if kind in ("text", *COMPRESSIONS) else b""
        )
    except (InputError, StopIteration):
        return False
    # No TOML starts with a brace. The bytes dropped are spaces and those of wide encodings and their marks.
    head = head.translate(None, b"\0\t\n\r \xef\xbb\xbf\xfe\xff")
    return head.startswith((b"{", b"[{")) or (file.suffix == ".json" and head[:1] in (b"", b"/", b"`"))


def from_memory(given: Any, name: str) -> Entry:
    """A copy of a document made of dicts, lists and arrays."""
    try:
        return Entry(json.loads(json.dumps(given, default=_plain)), name)
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"Cannot use {name}: {error}.") from None


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"it holds a {type(value).__name__}, which JSON does not have")


def from_file(path: Path) -> Entry:
    """The document in a file, which may be compressed."""
    name = path.name
    if path.suffix.lower() in (".xml", ".root"):
        raise InputError(
            f"{name} is not a JSON workspace. `pyhf xml2json` converts HistFactory's XML and ROOT files."
        )
    if not os.path.getsize(path):
        raise InputError(f"{name} is empty.")
    kind = format_of(path)
    if kind != "text" and kind not in COMPRESSIONS:
        raise InputError(f"{name} is not JSON but {kind}.")
    data = bytearray()
    for piece in read_bytes(path, name, kind, _PIECE_BYTES):
        data += piece
        if len(data) > _MOST_BYTES:
            raise InputError(f"{name} is over the limit of {_MOST_BYTES:,} bytes for a workspace.")
    if data[257:262] == b"ustar":
        raise InputError(f"{name} is a tar archive. Unpack it, and give one of its JSON files.")
    # JSON is always Unicode, so no code page is guessed.
    text = decode_text(bytes(data), name, json.detect_encoding(data))
    try:
        return Entry(json.loads(text, object_pairs_hook=_without_repeats), name)
    except RecursionError:
        raise InputError(f"{name} nests lists or objects too deeply.") from None
    except ValueError as error:
        raise InputError(f"{name} is not valid JSON: {error}.") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"an object has the key {next(k for k in keys if keys.count(k) > 1)!r} twice")
    return found
