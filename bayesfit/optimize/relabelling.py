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


def _allowed(problem: Problem, x: Floats) -> bool:
    return bool((problem.clipped(x) == x).all())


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
        if _allowed(problem, x[_order(len(x), [j], [k])])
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
        ((expected, _, _),) = expectations(structure, problem.clipped(x[order])[None])
        return bool(np.linalg.norm((expected - rows[0]) / errors) < _SAME_PREDICTION)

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


def images(problem: Problem, minima: list[Point], orders: list[Ints], most: int) -> list[Floats]:
    """What the orders and their products make of the minima within the bounds, those of the first one first."""
    found = list[Floats]()
    for minimum in minima:
        seen, waiting = {minimum.x.tobytes()}, [minimum.x]
        while waiting and len(found) < most:
            x = waiting.pop(0)
            for image in (x[order] for order in orders):
                if image.tobytes() not in seen and _allowed(problem, image):
                    seen.add(image.tobytes())
                    waiting.append(image)
                    found.append(image)
    return found
