"""Compiled code: how it is cached, and how one piece calls another without Python."""

from bayesfit.native.jit import EntryPoint, compiled
from bayesfit.native.routine import Floats, Ints, Rebuilt, Routine, call, floats_at, ints_at, raise_pending

__all__ = [
    "EntryPoint",
    "Floats",
    "Ints",
    "Rebuilt",
    "Routine",
    "call",
    "compiled",
    "floats_at",
    "ints_at",
    "raise_pending",
]
