"""What machine code depends on: the package's whole source, the compilers and the processor."""

import functools
import hashlib
import sys
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
import numba
import numpy as np

_PACKAGE = Path(__file__).parents[1]


def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        try:
            digest.update(repr((path.relative_to(_PACKAGE).parts, path.read_bytes())).encode())
        except OSError:  # an editor's lock file, or one that an upgrade has just removed
            continue
    return digest.hexdigest()


SOURCE = _source_digest()
"""Of every module, because compiled code inlines functions and constants from any of them."""


def source_is_unchanged() -> bool:
    """False once the package was upgraded under this process, which may then hold modules of both versions."""
    return _source_digest() == SOURCE


@functools.cache
def processor() -> tuple[str, str, str]:
    """LLVM's triple, and the processor's name and features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def platform() -> str:
    """The processor, the libraries, and those of Numba's settings that change its output."""
    settings = [getattr(numba.config, name) for name in ("BOUNDSCHECK", "OPT", "CPU_NAME", "CPU_FEATURES")]
    versions = sys.version, numba.__version__, llvmlite.__version__, llvm.llvm_version_info, np.__version__
    return repr((processor(), versions, settings))


def seal(payload: bytes, origin: str) -> bytes:
    """The payload behind a checksum of it, of what it was made from, and of the source and the platform."""
    return hashlib.sha256(repr((SOURCE, platform(), origin)).encode() + payload).digest() + payload


def unseal(sealed: bytes, origin: str) -> bytes | None:
    """What `seal` was given, or None if any byte, or anything that the code depends on, has changed."""
    payload = sealed[hashlib.sha256().digest_size :]
    return payload if seal(payload, origin) == sealed else None
