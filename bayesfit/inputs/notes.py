"""Notes of one kind, gathered into one line."""

import re
from collections.abc import Iterable

_FEWEST_GATHERED = 3
_OTHERS_NAMED = 11
# What differs between notes of one kind: quoted names, files, objects in files, and numbers.
_PARTICULAR = re.compile(
    r"""(?<!\w)(?:'[^']*'|"[^"]*")"""
    r"|the (?:histogram|table|matrix) in memory"
    r"|[^\s(]*\w\.[A-Za-z]\w*(?::[^\s,)]*[\w\]])?"
    r"|(?<![\w.])[-+]?\d(?:[\d,]*\d)?(?:\.\d+)?(?:e[-+]?\d+)?"
)


class Note(str):
    """A note that states its `kind` and what it is `about`, so that gathering need not guess them."""

    kind: str
    about: str

    def __new__(cls, text: str, kind: str = "", about: str = "") -> "Note":
        note = super().__new__(cls, text)
        note.kind, note.about = kind, about
        return note


def gathered(notes: Iterable[str]) -> list[str]:
    """The notes in their order, with three or more of one kind as the first and a word on the others.

    Plain sentences are of one kind if they differ only in quoted names, files and numbers.

    >>> gathered([f"Sample {name!r} has {n} empty bins." for n, name in enumerate("abc", 2)] + ["Other."])
    ["Sample 'a' has 2 empty bins. Likewise for 2 more: 'b' (3), 'c' (4).", 'Other.']
    """
    kinds: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        kinds.setdefault(_kind(note), []).append(note)
    lines: list[str] = []
    for alike in kinds.values():
        lines += map(str, alike) if len(alike) < _FEWEST_GATHERED else [_one_line(alike)]
    return lines


def _kind(note: str) -> str:
    if isinstance(note, Note) and note.kind:
        return note.kind
    # "1 event" and "2 events" are of one kind.
    return re.sub(r"s\b", "", _PARTICULAR.sub("", note))


def _one_line(alike: list[str]) -> str:
    particulars = [_PARTICULAR.findall(note) for note in alike]
    differing = [i for i, column in enumerate(zip(*particulars, strict=False)) if len(set(column)) > 1]
    others = []
    for note, own in zip(alike[1 : 1 + _OTHERS_NAMED], particulars[1:], strict=False):
        first, *rest = (
            [note.about] if isinstance(note, Note) and note.about else [own[i] for i in differing] or [""]
        )
        others.append(f"{first} ({', '.join(rest)})" if rest else first)
    more = ", …" if len(alike) - 1 > _OTHERS_NAMED else "."
    named = f": {', '.join(others)}{more}" if all(others) else "."
    return f"{alike[0]} Likewise for {len(alike) - 1} more{named}"
