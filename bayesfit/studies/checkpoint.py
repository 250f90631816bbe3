"""Saving a study's rows as they come, so that it can go on after an interruption."""

import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any

from bayesfit.errors import InputError
from bayesfit.files import PathLike, prepare_folder, write_text

FORMAT = 1

Row = dict[str, Any]


class Checkpoint:
    """A file of JSON lines: a header, then `[number, row]` for each finished toy.

    It is named by a hash of all that the rows depend on, so a changed study never picks up stale rows.
    """

    def __init__(self, folder: PathLike, facts: Any, seed: int) -> None:
        """`seed` counts only if the study is new."""
        name = hashlib.sha256(repr((FORMAT, facts)).encode()).hexdigest()[:16]
        self.path = prepare_folder(folder) / f"toys-{name}.jsonl"
        self.seed, self.rows = read(self.path) or (seed, {})
        if not self.rows:
            write_text(self.path, json.dumps({"format": FORMAT, "seed": self.seed}) + "\n")

    def add(self, rows: Mapping[int, Row]) -> None:
        # The leading line end sets these rows apart from one that an interruption cut off.
        text = "".join(f"\n{json.dumps([number, row])}" for number, row in rows.items())
        try:
            with self.path.open("a", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"Cannot write {self.path}: {error.strerror}.") from error


def read(path: PathLike) -> tuple[int, dict[int, Row]] | None:
    """The seed and every whole row; None if there is no such file or it has no header."""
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
    return seed, rows
