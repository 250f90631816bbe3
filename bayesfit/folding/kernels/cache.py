"""Compiling generated kernels, and keeping them on disk under a hash of what they were made from."""

import functools
import hashlib
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import platformdirs
from numba.core.compiler_lock import global_compiler_lock

from bayesfit.errors import InputError
from bayesfit.files import written_whole
from bayesfit.folding.kernels.generation import ENTRY
from bayesfit.formulas.expression import Expr, listing
from bayesfit.native.jit import seal, unseal

Generator = Callable[[Sequence[Expr]], str]

# Engines own the machine code, and routines hold bare addresses into it, so none is ever dropped.
_engines: dict[str, Any] = {}


def cache_folder() -> Path:
    return Path(os.environ.get("BAYESFIT_CACHE_DIR") or platformdirs.user_cache_dir("bayesfit"))


@functools.cache
def _processor() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


@functools.cache
def _toolchain() -> str:
    """All that machine code depends on besides the expressions."""
    generators = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return repr((_processor(), llvm.llvm_version_info, hashlib.sha256(generators).hexdigest()))


def _machine() -> Any:
    triple, cpu, features = _processor()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        cpu, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


def _object_code(key: str, generate: Generator, outputs: Sequence[Expr]) -> bytes:
    path = cache_folder() / f"{key}.kernel"
    with suppress(OSError):
        if code := unseal(path.read_bytes()):
            return code
    machine, module = _machine(), llvm.parse_assembly(generate(outputs))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    code = machine.emit_object(module)
    with suppress(OSError, InputError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with written_whole(path) as scratch:
            scratch.write_bytes(seal(code))
    return code


@functools.lru_cache(maxsize=1024)
def kernel(generate: Generator, outputs: tuple[Expr, ...]) -> int:
    """The address of the machine code that `generate` writes for these expressions."""
    key = hashlib.sha256(repr((_toolchain(), generate.__name__, listing(outputs))).encode()).hexdigest()
    with global_compiler_lock:
        if key not in _engines:
            code = _object_code(key, generate, outputs)
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _engines[key] = engine
        return _engines[key].get_function_address(ENTRY)
