"""Compiled code: how it is cached, and how one piece calls another without Python."""

from bayesfit.native.jit import EntryPoint, compiled, inner
from bayesfit.native.records import Cube, Floats, IntMatrix, Ints, Matrix, Shorts, read
from bayesfit.native.routine import Rebuilt, Routine, call, call_library, floats_at, ints_at, raise_pending

__all__ = [
    "Cube",
    "EntryPoint",
    "Floats",
    "IntMatrix",
    "Ints",
    "Matrix",
    "Rebuilt",
    "Routine",
    "Shorts",
    "call",
    "call_library",
    "compiled",
    "floats_at",
    "inner",
    "ints_at",
    "raise_pending",
    "read",
]
