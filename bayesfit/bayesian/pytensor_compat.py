"""All that differs between PyTensor 2 with PyMC 5 and PyTensor 3 with PyMC 6."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pytensor
from pytensor.graph.op import Op

ONCE = "FAST_COMPILE"
"""The mode for a graph that runs once or twice, so that compiling it would take longer than it saves."""

_NEWER = hasattr(Op, "pullback")


class Differentiable(Op):
    """An Op that defines `backward`, which either PyTensor finds under its own name for it."""

    def backward(self, outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        """The cotangents of the inputs."""
        return []


setattr(
    Differentiable,
    "pullback" if _NEWER else "L_op",
    lambda self, _inputs, outputs, cotangents: self.backward(outputs, cotangents),
)


def compile_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """PyTensor's options for a call of `pm.sample`. Without a C compiler, the older one needs Numba."""
    chosen = dict(options.get("compile_kwargs") or {})
    if backend := options.get("backend"):
        chosen.setdefault("mode", {"c": "CVM"}.get(backend, backend.upper()))
    elif not _NEWER and not pytensor.config.cxx:
        chosen.setdefault("mode", "NUMBA")
    return chosen


def hide_blas_warning() -> None:
    """PyTensor warns of a missing BLAS when it first compiles any graph, though ours multiplies no matrices."""
    warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS installation", UserWarning)
