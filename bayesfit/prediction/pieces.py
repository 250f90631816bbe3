"""A long product cut into pieces whose kernels fit into the processor's caches. Like pieces share their code."""

import functools
import operator

import numpy as np

from bayesfit.formulas.expression import Expr
from bayesfit.prediction.indexing import Slots

_WORTH_CUTTING, _SLOTS_IN_A_PIECE = 128, 32
_MOST_REPEATED = 1.5
"""Pieces that share parameters each work out their derivatives, which may add this much work."""


def _factors(product: Expr) -> list[Expr]:
    waiting, seen, factors = [product], set[Expr](), []
    while waiting:
        node = waiting.pop()
        if node.op == "multiply" and node.has_parameter and node not in seen:
            seen.add(node)
            waiting += reversed(node.args)
        else:
            factors.append(node)
    return factors


def _slots(expression: Expr) -> int:
    return len(Slots([expression]).names)


@functools.lru_cache(maxsize=16)
def pieces_of(weight: Expr) -> list[Expr]:
    """Formulas whose product is the weight: itself, unless it is a product over hundreds of parameters."""
    if (count := _slots(weight)) <= _WORTH_CUTTING:
        return [weight]
    factors = _factors(weight)
    groups = np.array_split(np.arange(len(factors)), min(-(-count // _SLOTS_IN_A_PIECE), len(factors)))
    pieces = [functools.reduce(operator.mul, (factors[k] for k in group)) for group in groups]
    sizes = [_slots(piece) for piece in pieces]
    return pieces if sum(sizes) <= _MOST_REPEATED * count and max(sizes) <= count / 2 else [weight]
