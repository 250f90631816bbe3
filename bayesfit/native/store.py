"""Machine code on disk. A file that is stale, damaged, foreign or unwritable costs time and nothing else."""

import hashlib
from contextlib import suppress
from pathlib import Path

from bayesfit.errors import InputError
from bayesfit.files import written_whole
from bayesfit.native import stamp


def file_name(origin: str) -> str:
    """Each platform has files of its own, and a new version of the source replaces the old one's."""
    return hashlib.sha256(repr((stamp.platform(), origin)).encode()).hexdigest()[:24]


def load(path: Path, origin: str) -> bytes | None:
    try:
        return stamp.unseal(path.read_bytes(), origin)
    except OSError:
        return None


def save(path: Path, code: bytes, origin: str) -> None:
    if stamp.source_is_unchanged():
        with suppress(OSError, InputError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with written_whole(path) as scratch:
                scratch.write_bytes(stamp.seal(code, origin))
