"""Compiling generated kernels, and keeping them on disk under a hash of what they were made from."""

import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import platformdirs
from numba.core.compiler_lock import global_compiler_lock

from bayesfit.formulas.expression import Expr, listing
from bayesfit.native import stamp, store
from bayesfit.prediction.kernels.generation import ENTRY

Generator = Callable[[Sequence[Expr]], str]

# Engines own the machine code, and routines hold bare addresses into it, so none is ever dropped.
_engines: dict[str, Any] = {}


def cache_folder() -> Path:
    return Path(os.environ.get("BAYESFIT_CACHE_DIR") or platformdirs.user_cache_dir("bayesfit"))


def _machine() -> Any:
    triple, cpu, features = stamp.processor()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        cpu, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


def _object_code(key: str, generate: Generator, outputs: Sequence[Expr]) -> bytes:
    path = cache_folder() / f"{store.file_name(key)}.kernel"
    if code := store.load(path, key):
        return code
    machine, module = _machine(), llvm.parse_assembly(generate(outputs))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    code = machine.emit_object(module)
    store.save(path, code, key)
    return code


@functools.lru_cache(maxsize=1024)
def kernel(generate: Generator, outputs: tuple[Expr, ...]) -> int:
    """The address of the machine code that `generate` writes for these expressions."""
    key = repr((generate.__name__, listing(outputs)))
    with global_compiler_lock:
        if key not in _engines:
            code = _object_code(key, generate, outputs)
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _engines[key] = engine
        return _engines[key].get_function_address(ENTRY)
