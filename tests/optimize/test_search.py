"""The minimiser on costs whose minima and profiles are known in closed form."""

import numpy as np
import pytest

from bayesfit.native import Routine
from bayesfit.optimize.intervals import solve
from bayesfit.optimize.problem import Problem
from bayesfit.optimize.search import search, search_near


def problem(function, bounds, guide=None):
    def routine(f):
        def run(x, gradient):
            value, gradient[:] = f(x)
            return value

        return Routine.from_python(run, len(bounds), len(bounds))

    cost, limits = routine(function), np.array(bounds, dtype=float).T.copy()
    box = limits.clip(-10, 10)
    everything = np.arange(len(bounds))
    return Problem(
        cost, routine(guide) if guide else cost, box.mean(axis=0), limits, box, everything, everything[:0]
    )


def gaussian(mean, covariance):
    precision = np.linalg.inv(covariance)
    return lambda x: ((x - mean) @ precision @ (x - mean), 2 * precision @ (x - mean))


@pytest.mark.parametrize("seed", range(4))
def test_a_correlated_gaussian_with_scales_far_apart(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(4, 4)) * 10.0 ** rng.uniform(-4, 1, (4, 1))
    mean, covariance = rng.normal(size=4), root @ root.T
    sigmas = np.sqrt(np.diag(covariance))
    solution = solve(search(problem(gaussian(mean, covariance), [(-np.inf, np.inf)] * 4)), [0, 1, 2, 3], 4.0)
    assert solution.landscape.covariance == pytest.approx(covariance, rel=1e-3)
    for j, ends in solution.ends.items():
        assert [(end.position - mean[j]) / sigmas[j] for end in ends] == pytest.approx([-2, 2], abs=1e-3)


def test_a_minimum_on_a_bound():
    solution = solve(search(problem(gaussian(np.array([-1.0, 0]), np.eye(2)), [(0, 9), (-9, 9)])), [0], 1.0)
    lower, upper = solution.ends[0]
    assert (solution.landscape.best.x[0], lower.kind) == (0, "bound")
    assert upper.position == pytest.approx(np.sqrt(2) - 1, abs=1e-4)


def test_a_minimum_in_a_kinked_valley():
    def kinked(x):
        side = np.sign(x[0] - x[1])
        return 3 * abs(x[0] - x[1]) + (x[0] + x[1] - 2) ** 2, 3 * side * np.array([1, -1]) + 2 * (
            x[0] + x[1] - 2
        )

    found = search(problem(kinked, [(-9, 9)] * 2, gaussian(np.array([1.2, 0.9]), 0.2 * np.eye(2))))
    assert found.best.x == pytest.approx([1, 1], abs=1e-3)
    assert [end.position for end in solve(found, [0], 1.0).ends[0]] == pytest.approx([0.5, 1.5], abs=2e-3)


def test_two_minima_are_both_found_whichever_is_nearer_the_start():
    def wells(x):
        near, far = (x[0] - 1) ** 2 * 4 + 2, (x[0] + 7) ** 2 * 4
        return (near, [8 * (x[0] - 1)]) if near < far else (far, [8 * (x[0] + 7)])

    both = problem(wells, [(-10, 10)])
    found = search(both)
    assert (found.best.x[0], found.others[0].x[0], found.others[0].value) == pytest.approx(
        (-7, 1, 2), abs=1e-3
    )
    assert search_near(both, [np.array([1.0])], found.metric).x == pytest.approx([-7], abs=1e-3)


def test_a_profile_that_levels_off_has_no_end():
    def plateau(x):
        return 0.5 * np.tanh(x[0]) ** 2, [np.tanh(x[0]) * (1 - np.tanh(x[0]) ** 2)]

    lower, upper = solve(search(problem(plateau, [(-np.inf, np.inf)])), [0], 1.0).ends[0]
    assert (lower.position, upper.position, upper.kind) == (-np.inf, np.inf, "open")
