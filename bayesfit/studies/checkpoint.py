"""Saving a study's rows as they come, so that it can go on after an interruption.

A file holds JSON lines: a header with the `format` and the `seed`, then `[number, row]` for each finished toy.
Of two rows with one number the later counts. The file is named by a hash of the format and of what the user
asked for, so a changed study never picks up stale rows. What a fit decided, such as the truth or the value that
was tested, is in the rows, because its last digits may differ between machines and releases.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from bayesfit.errors import InputError
from bayesfit.files import PathLike, prepare_folder, write_text

FORMAT = 2

Row = dict[str, Any]


class Saved(NamedTuple):
    """What a file holds."""

    seed: int
    rows: dict[int, Row]


def file_name(facts: Any, seed: int | None, version: int = FORMAT) -> str:
    """The name of a study's file. `seed` is the one that the user gave."""
    return f"toys-{hashlib.sha256(repr((version, (facts, seed))).encode()).hexdigest()[:16]}.jsonl"


class Checkpoint:
    """One study's file, and the rows in it."""

    def __init__(self, folder: PathLike, name: str, seed: int) -> None:
        """`seed` counts only if the study is new."""
        self.path = prepare_folder(folder) / name
        self.seed, self.rows = read(self.path) or (seed, {})
        if not self.rows:
            self.begin(self.seed, {})

    def begin(self, seed: int, rows: Mapping[int, Row]) -> None:
        """Write the file anew, whole or not at all."""
        write_text(self.path, json.dumps({"format": FORMAT, "seed": seed}) + "\n" + _lines(rows))
        self.seed, self.rows = seed, dict(rows)

    def add(self, rows: Mapping[int, Row]) -> None:
        try:
            with self.path.open("a", encoding="utf-8") as file:
                file.write(_lines(rows))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"Cannot write {self.path}: {error.strerror}.") from error


def _lines(rows: Mapping[int, Row]) -> str:
    # The leading line end sets these rows apart from one that an interruption cut off.
    return "".join(f"\n{json.dumps([number, row])}" for number, row in rows.items())


def version_of(path: Path) -> int | None:
    """A file's format; None if there is no such file or it has no header."""
    try:
        with path.open(encoding="utf-8", errors="replace") as file:
            return json.loads(file.readline())["format"]
    except (OSError, ValueError, KeyError, TypeError):
        return None


def read(path: PathLike) -> Saved | None:
    """The seed and every whole row, in any format; None if there is no such file or it has no header."""
    try:
        with open(path, encoding="utf-8", errors="replace") as file:
            header, *lines = file
        seed = json.loads(header)["seed"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    rows = {}
    for line in lines:
        try:
            number, row = json.loads(line)
            rows[int(number)] = dict(row)
        except (ValueError, TypeError):
            continue
    return Saved(seed, rows)
