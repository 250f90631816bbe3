"""The analysis file: TOML whose keys are the classes' own arguments."""

import inspect
import os
import re
import tomllib
from collections.abc import Callable, Collection
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from bayesfit import limits
from bayesfit.errors import InputError, listed, suggest
from bayesfit.files import PathLike
from bayesfit.inputs import Binned, BinnedTable, TextTable, decode_text, for_analysis_file
from bayesfit.model.channel import Channel
from bayesfit.model.constraints import Constraint
from bayesfit.model.covariances import Covariance
from bayesfit.model.description import within
from bayesfit.model.model import Model, annotate
from bayesfit.model.parameter import Parameter
from bayesfit.model.samples import SAMPLES, Template
from bayesfit.model.variation import Variation

FORMAT = 1

# The time and memory that tomllib needs grow with the square of the number of dots in a key.
_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){200}""")

# The first argument's name says which class a table of keys stands for.
_TABLES: dict[str, Callable[..., Any]] = {"file": TextTable}
_HISTOGRAMS: dict[str, Callable[..., Any]] = {"table": BinnedTable, "values": Binned, **_TABLES}
_SAMPLES: dict[str, Callable[..., Any]] = {
    next(iter(inspect.signature(kind).parameters)): kind for kind in SAMPLES
}
_SOURCES = {
    "data": _TABLES | _HISTOGRAMS,
    "events": _TABLES,
    "table": _TABLES,
    "per_bin": _TABLES,
    "file": {},
    "histogram": _HISTOGRAMS,
    "matrix": _TABLES,
    "covariance": _TABLES,
}
_SECTIONS: dict[str, dict[str, Callable[..., Any]]] = {
    "parameters": {"start": Parameter},
    "channels": {"data": Channel},
    "constraints": {"names": Constraint},
    "covariances": {"matrix": Covariance},
}


def load(path: PathLike, *, executor: Executor | None = None) -> Model:
    """The model that an analysis file describes. Paths in it are relative to the file.

    Parameters
    ----------
    path
        The TOML file.
    executor
        As for `Model`.

    Raises
    ------
    InputError
        If the file or one that it names cannot be read, or describes no valid model.
    """
    try:
        return _load(Path(path), executor)
    except InputError as error:
        raise InputError(for_analysis_file(str(error))) from error.__cause__


def _load(file: Path, executor: Executor | None) -> Model:
    document = _read(file)
    with within(f"In {file.name}"):
        version = document.pop("format", FORMAT)
        if isinstance(version, bool) or not isinstance(version, int | float):
            raise InputError(f"The format is a number, as in format = {FORMAT}, not {version!r}.")
        if version != FORMAT:
            raise InputError(
                f"The format is {version!r}, and this release reads format {FORMAT}. Upgrade bayesfit."
            )
        _check_keys(
            document,
            [*_SECTIONS, "define", "derived", "statistic", "fold", "marginal", "format"],
            ["channels"],
            "",
        )
        reader = _Reader(file.absolute().parent)
        document |= {key: reader.each(document.get(key, {}), key, kinds) for key, kinds in _SECTIONS.items()}
    return annotate(Model(**document, executor=executor), files=[file.absolute()], from_file=True)


def _read(file: Path) -> dict[str, Any]:
    try:
        with file.open("rb") as stream:
            data = stream.read(limits.ANALYSIS_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the analysis file {file}: {error.strerror}.") from error
    if len(data) > limits.ANALYSIS_FILE_BYTES:
        raise InputError(
            f"{file.name} is over the limit of {limits.ANALYSIS_FILE_BYTES:,} bytes for an analysis file."
        )
    text = decode_text(data, file.name)
    too_deep = InputError(f"{file.name} nests lists or tables too deeply.")
    if _ENDLESS_KEY.search(text):
        raise too_deep
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{file.name} is not valid TOML: {error}.{_advice(text, str(error))}") from None


def _advice(text: str, error: str) -> str:
    found = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    if re.search("[“”„‘’]", line):
        return " Use plain quotes, not typographic ones."
    if re.search("[\u00a0\u200b\u202f]", line):
        return " The line holds a non-breaking or invisible space; type it again."
    if re.search(r"[{,]\s*\+?-?\d+\.\d+\s*=|[{,]\s*\+\d+\s*=", line):
        return ' Write a knot with a point or a plus between quotes, as in "-0.5" = ...'
    if "\\" in line:
        return " Write paths with forward slashes, or between single quotes."
    return f" The line reads: {line.strip()[:100]}" if line else ""


def _check_keys(table: dict[str, Any], known: Collection[str], required: Collection[str], place: str) -> None:
    inside = f" in {place}" if place else ""
    for key in table:
        if key not in known:
            raise InputError(f"The key {key!r}{inside} is unknown. {suggest(key, known)}")
    if missing := [key for key in required if key not in table]:
        raise InputError(f"The key {listed(missing)} is missing{inside}.")


class _Reader:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def each(self, tables: Any, place: str, kinds: dict[str, Callable[..., Any]]) -> dict[str, Any]:
        if not isinstance(tables, dict):
            raise InputError(f"{place} must be a table with an entry for each name, as in [{place}.name].")
        return {name: self._object(table, f"{place}.{name}", kinds) for name, table in tables.items()}

    def _object(self, table: Any, place: str, kinds: dict[str, Callable[..., Any]]) -> Any:
        if not isinstance(table, dict):
            raise InputError(f"{place} must be a table of keys, as in {{ {next(iter(kinds))} = ... }}.")
        kind = next((kind for key, kind in kinds.items() if key in table or len(kinds) == 1), None)
        if kind is None:
            _check_keys(
                table,
                [key for kind in kinds.values() for key in inspect.signature(kind).parameters],
                [],
                place,
            )
            raise InputError(f"{place} needs one of the keys {listed(kinds)}.")
        arguments = inspect.signature(kind).parameters
        if kind is Channel:
            table = {"data": None, **table}  # TOML has no word for nothing
        _check_keys(
            table, arguments, [key for key, item in arguments.items() if item.default is item.empty], place
        )
        given = {key: self._argument(key, value, f"{place}.{key}") for key, value in table.items()}
        if "systematics" in given:
            given["systematics"] = self._systematics(
                given["systematics"], f"{place}.systematics", kind is Template
            )
        with within(place):
            return kind(**given)

    def _systematics(self, tables: Any, place: str, of_histograms: bool) -> dict[str, Variation]:
        def varied(value: Any, where: str) -> Any:
            is_number = isinstance(value, int | float)
            return self._argument("histogram", value, where) if of_histograms and not is_number else value

        if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
            raise InputError(
                f"{place} must have a table for each name, as in systematics.lumi = {{ up = 1.02 }}."
            )
        found = {}
        for name, table in tables.items():
            where = f"{place}.{name}"
            _check_keys(table, ["up", "down", "at"], [], where)
            given = {key: varied(value, f"{where}.{key}") for key, value in table.items() if key != "at"}
            if isinstance(knots := table.get("at"), dict):
                for knot, value in knots.items():
                    if isinstance(value, dict) and (
                        digits := next((key for key in value if key.isdigit()), None)
                    ):
                        raise InputError(
                            f'In {where}.at, write the knot "{knot}.{digits}" between quotes, because of its point.'
                        )
                knots = {knot: varied(value, f"{where}.at.{knot}") for knot, value in knots.items()}
            with within(where):
                found[name] = Variation(**given, at=knots)
        return found

    def _argument(self, key: str, value: Any, place: str) -> Any:
        if key == "samples":
            return self.each(value, place, _SAMPLES)
        if (
            key not in _SOURCES
            or value is None
            or (key in ("matrix", "covariance") and isinstance(value, list))
        ):
            return value
        if isinstance(value, list) and all(isinstance(item, str | dict) for item in value):
            return [self._argument(key, item, place) for item in value]
        if isinstance(value, str):
            return str(self._folder / os.path.expanduser(value))
        if isinstance(value, dict) and _SOURCES[key]:
            return self._object(value, place, _SOURCES[key])
        counts = " Counts go in as { values = [...] }." if key in ("data", "histogram") else ""
        raise InputError(f"{place} must be a path or a list of paths, between quotes.{counts}")
