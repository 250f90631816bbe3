"""What it takes to repeat a run: the inputs, and the software."""

import hashlib
import platform
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from bayesfit.errors import InputError
from bayesfit.inputs import decode_text
from bayesfit.model import Model, input_files
from bayesfit.version import __version__

_PACKAGES = ("numpy", "scipy", "numba", "iminuit", "nutpie", "pymc", "pytensor", "arviz", "matplotlib")
_CHANNELS = re.compile(r"""^[ \t]*\[?[ \t]*["']?channels["']?[ \t]*[.=\]]""", re.MULTILINE)
_LARGEST_TEXT = 2_000_000


def versions() -> dict[str, str]:
    found = {"bayesfit": __version__, "Python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found | {"system": f"{platform.system()} {platform.machine()}"}


def analysis_file(model: Model) -> tuple[Path, str] | None:
    """The file that the model was loaded from, and its text. A model built in Python has only data files."""
    for file in input_files(model)[:1]:
        with suppress(OSError, InputError):
            if file.stat().st_size < _LARGEST_TEXT:
                text = decode_text(file.read_bytes(), file.name)
                return (file, text) if _CHANNELS.search(text) else None
    return None


def inputs(model: Model, folder: Path | None, *, digests: bool) -> list[tuple[str, str, str]]:
    """Each file's name, as seen from `folder` if it lies there, with its size and SHA-256."""
    rows = []
    for file in input_files(model):
        name = str(file.relative_to(folder) if folder and file.is_relative_to(folder) else file)
        if not digests:
            rows.append((name, "", ""))
            continue
        try:
            with file.open("rb") as stream:
                rows.append(
                    (name, f"{file.stat().st_size:,}", hashlib.file_digest(stream, "sha256").hexdigest())
                )
        except OSError as error:
            rows.append((name, "", f"cannot be read now: {error.strerror}"))
    return rows
