"""How a compiled PyTensor graph finds a routine.

An address means nothing in another process, and a constant in the graph would force a compilation for
each data set. So the graph carries a random token as data, and each process keeps a table from tokens
to addresses, which the linker resolves by name when it loads cached code.
"""

import secrets
import threading
import weakref
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, register_jitable

from bayesfit.native import Routine, ints_at

_SYMBOL = "bayesfit_routines"
_ROWS = 1 << 18

# Row 0 holds the number of rows that have ever been used; the others a token and an address each.
_table = np.zeros((_ROWS, 2), np.int64)
_table[0, 0] = 1
_slots: "weakref.WeakValueDictionary[int, Slot]" = weakref.WeakValueDictionary()
_lock = threading.RLock()
llvm.add_symbol(_SYMBOL, _table.ctypes.data)


class Slot:
    """A routine under a token, for as long as the slot lives. It pickles as the way to make the routine."""

    def __init__(self, make: Callable[[], Routine], token: int | None = None) -> None:
        self.token = token or 1 + secrets.randbits(62)
        self._make, self.routine = make, make()
        with _lock:
            vacant = np.flatnonzero(_table[: _table[0, 0] + 1, 0] == 0)
            self._row = _table[vacant[0]]
            self._row[:] = self.token, self.routine.address
            _table[0, 0] = max(_table[0, 0], vacant[0] + 1)
            _slots[self.token] = self
        weakref.finalize(self, self._row.fill, 0)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self._make, self.token)

    def __deepcopy__(self, _memo: Any) -> "Slot":
        return self


def _restored(make: Callable[[], Routine], token: int) -> Slot:
    return _slots.get(token) or Slot(make, token)


def routine_of(token: int) -> Routine:
    """In Python, the routine that has this token."""
    if (slot := _slots.get(token)) is None:
        raise RuntimeError("The bayesfit model behind this compiled function no longer exists.")
    return slot.routine


@intrinsic
def _table_address(_typing: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        word = ir.IntType(64)
        symbol = builder.module.globals.get(_SYMBOL) or ir.GlobalVariable(builder.module, word, _SYMBOL)
        return builder.ptrtoint(symbol, word)

    return types.int64(), generate


@register_jitable
def address_of(token: int) -> int:
    """In compiled code, the address of the routine that has this token."""
    start: int = _table_address()  # type: ignore[call-arg]
    table = ints_at(start, (ints_at(start, 1)[0], 2))
    for row in range(1, len(table)):
        if table[row, 0] == token:
            return table[row, 1]
    raise RuntimeError("The bayesfit model behind this compiled function no longer exists.")
