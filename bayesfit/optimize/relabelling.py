"""Parameters that can trade values without changing the prediction, such as those of two like peaks."""

import itertools

import numpy as np

from bayesfit.native import Floats, Ints
from bayesfit.optimize.curvature import nudged
from bayesfit.optimize.problem import Point, Problem
from bayesfit.optimize.structure import Structure, expectations, linearised

_MOST_PARAMETERS = 24
_MOST_COMPANIONS = 4
"""A peak's position may take so many parameters along: its yield, its width, its tails."""
_SAME_PREDICTION = 0.01
"""In standard deviations."""
_MOST_SEEN = 720
_RECOVERABLE = 4
"""A descent may win back so many times the depth of the search."""


def _shared(problem: Problem, x: Floats, order: Ints) -> Floats | None:
    """The nearest point that is within the bounds in either order, if the order still changes it."""
    low, high = problem.bounds
    low, high = np.maximum(low, low[order]), np.minimum(high, high[order])
    shared = np.clip(x, low, high)
    return shared if (low <= high).all() and (shared != shared[order]).any() else None


def _order(size: int, first: list[int], second: list[int]) -> Ints:
    order = np.arange(size)
    order[first + second] = second + first
    return order


@np.errstate(all="ignore")
def symmetries(problem: Problem, structure: Structure, x: Floats, indices: Ints) -> list[Ints]:
    """Orders of the parameters that predict the same as x, each of which exchanges two of `indices`."""
    pairs = [
        (j, k)
        for j, k in itertools.combinations(indices[:_MOST_PARAMETERS].tolist(), 2)
        if _shared(problem, x, _order(len(x), [j], [k])) is not None
    ]
    if not pairs:
        return []
    # A yield of zero would hide which parameters belong together.
    free, found = problem.free, list[Ints]()
    x = nudged(problem, x, free[(x[free] == problem.bounds[:, free]).any(axis=0)])
    rows = linearised(structure, x)
    errors, slopes = np.sqrt(np.maximum(rows[2], 1)), rows[3 + free]
    changes = {}
    for j in set(itertools.chain(*pairs)):
        change = linearised(structure, nudged(problem, x, np.array([j])))[3 + free] - slopes
        changes[j] = np.nan_to_num(np.linalg.norm(change, axis=1) / np.linalg.norm(slopes, axis=1), posinf=0)

    def predicts_the_same(order: Ints) -> bool:
        if (shared := _shared(problem, x, order)) is None:
            return False
        before, after = (own[0] for own in expectations(structure, np.array([shared, shared[order]])))
        return bool(np.linalg.norm((after - before) / errors) < _SAME_PREDICTION)

    for j, k in pairs:
        if any(order[j] == k for order in found):
            continue
        # A parameter belongs to the one of the two on which its own effect depends.
        leaning = np.where(np.isin(free, (j, k)), 0, changes[j] - changes[k])
        ranked = free[np.argsort(-leaning, kind="stable")].tolist()
        most = min((leaning > 0).sum(), (leaning < 0).sum(), _MOST_COMPANIONS)
        orders = (
            _order(len(x), [j, *ranked[:count]], [k, *partners])
            for count in range(most + 1)
            for partners in itertools.permutations(ranked[len(ranked) - count :])
        )
        found += itertools.islice(filter(predicts_the_same, orders), 1)
    return found


def images(
    problem: Problem, minima: list[Point], orders: list[Ints], most: int, depth: float
) -> list[Floats]:
    """What the orders and their products make of the minima, those of the first one first.

    An image beyond a bound is moved onto it, and kept if the cost there is not far higher.
    """
    found = list[Floats]()
    for minimum in minima:
        seen, waiting = {minimum.x.tobytes()}, [minimum.x]
        while waiting and len(found) < most and len(seen) < _MOST_SEEN:
            x = waiting.pop(0)
            for image in (x[order] for order in orders):
                if image.tobytes() not in seen:
                    seen.add(image.tobytes())
                    waiting.append(image)
                    inside = problem.clipped(image)
                    if problem.at(inside, problem.guide).value < minimum.value + _RECOVERABLE * depth:
                        found.append(inside)
    return found
