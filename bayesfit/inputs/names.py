"""Which column a name means, and which part of a column a key asks for."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

# Whole numbers in brackets are indices, as in the flattened "pt[0]", and not units.
_UNIT = re.compile(
    r"(.*\S)\s*(?:\[(?!\s*-?\d+\s*\])([^\[\]]*)\]|\((?!\s*-?\d+\s*\))((?:[^()]|\([^()]*\))*)\))"
)
_INDEXED = re.compile(r"(.+)\[\s*([+-]?\d{1,18})\s*\]")
_LENGTH = re.compile(r"len\((.+)\)")
_GAPS = re.compile(r"[\s_]+")
_LONGEST_NAME = 300


class Request(NamedTuple):
    """One key: a whole column, the `item` at one index of each of its lists, or their `length`."""

    key: str
    column: str
    item: int | None = None
    length: bool = False

    @property
    def wants_lists(self) -> bool:
        return self.length or self.item is not None


def list_request(key: str) -> Request | None:
    """The request for a key such as "pt[0]" or "len(pt)"."""
    if match := _INDEXED.fullmatch(key):
        return Request(key, match[1].strip(), item=int(match[2]))
    if match := _LENGTH.fullmatch(key):
        return Request(key, match[1].strip(), length=True)
    return None


@lru_cache(maxsize=8192)
def stem_and_unit(name: str) -> tuple[str, str | None]:
    """A name without its case, spacing and unit; and the unit, which keeps its case (meV is not MeV)."""
    name = unicodedata.normalize("NFKC", name).strip()
    unit = None
    if len(name) <= _LONGEST_NAME and (match := _UNIT.fullmatch(name)):
        name, unit = match[1].rstrip("_"), "".join((match[2] or match[3] or "").split()) or None
    return _GAPS.sub("_", name).casefold(), unit


def loose_matches(name: str, columns: tuple[str, ...]) -> list[str]:
    """The columns that `name` may mean. A name with a unit matches only that unit."""
    stem, unit = stem_and_unit(name)
    return [
        column
        for column in dict.fromkeys(columns)
        if stem_and_unit(column)[0] == stem and unit in (None, stem_and_unit(column)[1])
    ]
