"""What Python writes into a record is what compiled code reads."""

import gc
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytest

from bayesfit.native import EntryPoint, Floats, Ints, Matrix, Routine, call, floats_at, read


class Part(NamedTuple):
    weight: float
    inner: Routine


class Whole(NamedTuple):
    row: int
    negate: bool
    table: Matrix
    picks: Ints
    extra: Floats
    parts: Sequence[Part]


@EntryPoint
def everything(context, inputs, outputs):
    own, out = read(Whole, context), floats_at(outputs, 3)
    out[0], out[1], out[2] = own.table[own.row, own.picks[1]], len(own.extra), own.table.shape[1]
    total = 0.0
    for address in own.parts:
        part = read(Part, address)
        total += part.weight * call(part.inner, floats_at(inputs, 1), out[:0])
    return -total if own.negate else total


def whole(**changes):
    parts = [Part(weight, Routine.from_python(lambda x, _: x[0] + 1, 1, 0)) for weight in (0.5, 2.0)]
    fields = Whole(1, True, np.arange(8.0).reshape(2, 4), np.array([0, 2]), np.empty(0), parts)
    return Routine(everything.address, fields._replace(**changes))


def test_every_kind_of_field_arrives_and_stays_alive():
    routine, out = whole(), np.empty(3)
    gc.collect()
    assert routine(np.array([3.0]), out) == -10
    assert out.tolist() == [6, 0, 4]


@pytest.mark.parametrize("table", [np.zeros(4), np.zeros((2, 4), np.float32), np.zeros((4, 2)).T, [[0.0]]])
def test_an_array_of_another_type_is_refused(table):
    with pytest.raises(TypeError, match=r"Whole\.table"):
        whole(table=table)
