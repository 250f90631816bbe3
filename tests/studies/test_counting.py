"""Intervals, limits and p-values for few events, against Poisson sums."""

import itertools

import numpy as np
import pytest
from scipy import optimize, special, stats

import bayesfit as bf
from bayesfit.model import built_of
from bayesfit.studies.ensemble import Ensemble
from bayesfit.studies.inversion import Inversion
from bayesfit.studies.inversion import Test as Outcome
from bayesfit.studies.outcomes import Outcomes
from tests.studies.counting import QUIET, exact, experiment, interval, p_values

THIRDS = np.full(3, 1 / 3)


def deviance(counts, means):
    return 2 * (means - counts + special.xlogy(counts, counts) - special.xlogy(counts, means)).sum(axis=-1)


@pytest.mark.parametrize("background", [0, 3, 10])
def test_one_bin_has_the_exact_intervals(background):
    for count in range(11):
        found = bf.feldman_cousins(experiment([count], [1], [background]), "s", **QUIET)
        assert found.exact and found.valid and found.notes == []
        assert 0 < found.errors[1] < 1e-3
        assert (found.lower, found.upper) == pytest.approx(interval(count, background, step=0.01), abs=0.0101)
        # To within their errors, the ends are accepted, and what lies just beyond them is not.
        for end, outwards in [(found.upper, found.errors[1]), (found.lower, -found.errors[0])]:
            if outwards:
                within, beyond = p_values(count, background, [end - outwards, end + outwards])
                assert within > 0.1 >= beyond


def test_published_intervals():
    # Table IV of Feldman and Cousins. For n = 0 and b = 3 they print 1.08, having made the end monotonic in b.
    for count, background, ends in [
        (0, 0, (0, 2.44)),
        (6, 3, (0.15, 8.47)),
        (10, 0, (5.5, 16.5)),
        (0, 3, (0, 0.95)),
    ]:
        found = bf.feldman_cousins(experiment([count], [1], [background]), "s", **QUIET)
        assert (found.lower, found.upper) == pytest.approx(ends, abs=0.006)


@pytest.mark.parametrize(
    ("counts", "background"), [([3, 3, 2], 10), ([2, 1, 1], 5), ([1, 0, 0], 1), ([0, 0, 0], 1)]
)
@pytest.mark.parametrize("statistic", ["poisson", "effective"])
def test_bins_of_equal_purity_count_as_one(counts, background, statistic):
    shape = np.array([0.5, 0.3, 0.2])
    model = experiment([*counts, 50], [*shape, 0], [*background * shape, 40], statistic=statistic)
    found = bf.feldman_cousins(model, "s", toys=200, **QUIET)
    assert found.upper == pytest.approx(interval(sum(counts), background, step=0.005)[1], abs=0.006)
    assert list(Outcomes.sufficient([built_of(model)]).groups) == [0, 0, 0, -1]


def test_a_shape_statistic_has_no_sufficient_sums():
    model = experiment([5, 4, 3], [1, 1, 0], [2, 2, 5], statistic="pearson")
    assert list(Outcomes.sufficient([built_of(model)]).groups) == [0, 1, 2]


def test_the_outcomes_and_what_they_omit_add_up_to_one():
    means = np.array([0.0, 0.3, 7.0, 2.0])
    likely = Outcomes(np.array([0.0, 1, 5, 2]), np.arange(4)).likely(means, 5000)
    assert likely.probabilities == pytest.approx(stats.poisson.pmf(likely.totals, means).prod(axis=1))
    assert likely.omitted == pytest.approx(1 - likely.probabilities.sum(), rel=1e-6)
    assert 0 < likely.omitted < 1e-5


def test_two_bins_of_different_purity():
    signal, background, counts = np.array([0.7, 0.3]), np.array([0.5, 3.0]), np.array([1, 4])
    found = bf.feldman_cousins(experiment(counts, signal, background), "s", **QUIET)
    outcomes, signals = np.array(list(itertools.product(range(22), repeat=2))), np.arange(0, 40, 0.01)
    costs = deviance(outcomes[:, None], signals[:, None] * signal + background)
    rises = (costs - costs.min(axis=1, keepdims=True))[:, :900]
    chances = stats.poisson.pmf(outcomes[:, None], signals[:900, None] * signal + background).prod(axis=2)
    accepted = (chances * (rises >= rises[22 * 1 + 4])).sum(axis=0) > 0.1
    assert found.exact
    assert found.upper == pytest.approx(signals[:900][accepted][-1], abs=0.02)


def test_a_background_that_is_measured_by_counting():
    """The profile construction for an on-region and an off-region, whose best background has a closed form."""
    model = experiment([1, 1], [1, 0], [1, 2], scale="b", b=bf.Parameter(1, bounds=(0, 30)))
    found = bf.feldman_cousins(model, "s", cl=0.6827, toys=300, **QUIET)
    on, off = np.array(list(itertools.product(range(20), repeat=2))).T

    def means(s):
        half = (on + off - 3 * s) / 6
        b = half + np.sqrt(half**2 + off * s / 3)
        return np.column_stack([s + b, 2 * b])

    def p_value(s):
        counts = np.column_stack([on, off])
        rises = deviance(counts, means(s)) - deviance(counts, means(np.maximum(on - off / 2, 0)))
        return stats.poisson.pmf(counts, means(s)[21]).prod(axis=1)[rises >= rises[21] - 1e-9].sum()

    assert found.exact
    assert found.upper == pytest.approx(
        max(s for s in np.arange(1.5, 4, 0.01) if p_value(s) > 0.3173), abs=0.02
    )


def test_limits_are_those_of_the_poisson_tails():
    model = experiment([6], [1], [1.5])
    upper, lower = (bf.feldman_cousins(model, "s", side=side, **QUIET) for side in ("upper", "lower"))
    assert (upper.lower, upper.upper) == (0, pytest.approx(stats.gamma.ppf(0.9, 7) - 1.5, abs=1e-3))
    assert (lower.lower, lower.upper) == (pytest.approx(stats.gamma.ppf(0.1, 6) - 1.5, abs=1e-3), 60)
    empty = bf.feldman_cousins(experiment([0], [1], [3]), "s", side="upper", **QUIET)
    assert empty.upper < 1e-3 and "not sensitive" in empty.notes[0]


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_unit_does_not_matter(unit):
    model = experiment([6], [1 / unit], [3], s=bf.Parameter(unit, bounds=(0, np.inf)))
    found = bf.feldman_cousins(model, "s", **QUIET)
    assert (found.lower / unit, found.upper / unit) == pytest.approx((0.1519, 8.4693), abs=1e-3)


def test_toys_agree_with_the_sum_and_state_an_error():
    """A constraint too narrow to matter keeps the outcomes from being summed."""
    model = experiment([1, 0, 0], THIRDS, THIRDS, scale="b", b=bf.Parameter(1, constraint=(1, 1e-3)))
    found = bf.feldman_cousins(model, "s", toys=250, **QUIET)
    assert not found.exact and found.belt["failed"].sum() == 0
    assert 0.05 < found.errors[1] < 1
    assert found.upper == pytest.approx(3.357, abs=3 * found.errors[1])


@pytest.mark.parametrize(("count", "background"), [(8, 10), (4, 5), (1, 1), (3, 0), (900, 800)])
def test_the_errors_of_an_end_from_toys_are_honest(count, background):
    def rise(n, s):
        best = np.maximum(n, background)
        return 2 * (s + background - special.xlogy(n, s + background) - best + special.xlogy(n, best))

    estimate, sigma = max(count - background, 0), np.sqrt(count + 2)
    asymptotic = optimize.brentq(lambda s: rise(count, s) - 2.706, estimate + 1e-9, 500)
    truth, pulls = interval(count, background, step=0.01)[1] if count < 100 else asymptotic, []
    for seed in range(60):
        shares = np.random.default_rng(seed).random(1000)

        def outcome(distance, shares=shares):
            s = estimate + sigma * distance
            toys = Ensemble(rise(np.searchsorted(special.pdtr(np.arange(1500), s + background), shares), s))
            return Outcome(toys.p_value(rise(count, s))[0], 1000, toys.is_discrete(0.1))

        end = Inversion(outcome, 0.1, 1000, 10, None).end((asymptotic - estimate) / sigma)
        pulls.append((end.distance - (truth - estimate) / sigma) / end.error)
    assert 0.4 < np.sqrt(np.mean(np.square(pulls))) < 1.4


def test_both_signs_of_an_amplitude_are_in_the_set():
    samples = {"signal": bf.Template(exact([1]), scale="a**2"), "background": bf.Template(exact([3]))}
    channel = bf.Channel(data=bf.Binned([10]), bins={"x": [0, 1]}, samples=samples)
    model = bf.Model(channel, parameters={"a": bf.Parameter(1, bounds=(-9, 9))}, statistic="poisson")
    found, (low, high) = bf.feldman_cousins(model, "a", **QUIET), np.sqrt(interval(10, 3, step=0.002))
    assert np.array(found.segments) == pytest.approx(np.array([[-high, -low], [low, high]]), abs=2e-3)
    assert found.lower < found.estimate < found.upper and "Quote all segments" in found.notes[0]
    assert bf.feldman_cousins(model, "a", side="upper", **QUIET).upper > low


@pytest.mark.parametrize(("counts", "background"), [([1, 1, 0], 0.2), ([4, 3, 3], 0.3), ([0, 0, 0], 2)])
def test_a_discovery_has_the_poisson_p_value(counts, background):
    test = bf.nested_test({"s": 0}, experiment(counts, THIRDS, background * THIRDS), toys=300, **QUIET)
    assert test.exact and test.failed == 0 and len(test.toys) == 300
    assert test.p_value == pytest.approx(stats.poisson.sf(sum(counts) - 1, background), rel=1e-4)
    assert 0 < test.p_value_error < 1e-4 * test.p_value


def test_a_null_that_leaves_a_bin_empty():
    signal, background = np.array([1, 2, 3, 2]), np.array([20, 8, 2, 0])
    test = bf.nested_test({"s": 0}, experiment([19, 7, 1, 0], signal, background), toys=30, **QUIET)
    assert (test.statistic, test.p_value, test.failed) == (0, pytest.approx(1), 0)
    with pytest.raises(bf.InputError, match="cannot have given these data"):
        bf.nested_test({"s": 0}, experiment([19, 7, 1, 1], signal, background))


def test_the_quality_of_a_fit_counts_ties_and_toys_without_events():
    counts, outcomes = np.array([2, 0, 0]), np.array(list(itertools.product(range(9), repeat=3)))

    def tested(n):
        return deviance(n, np.maximum(n.sum(axis=-1, keepdims=True), 0.6) * THIRDS)

    chance = stats.poisson.pmf(outcomes, 0.4).prod(axis=1)[tested(outcomes) >= tested(counts) - 1e-9].sum()
    options = {"values": {"s": 0.6}, "intervals": False, **QUIET}
    summed = bf.calibrate(experiment(counts, THIRDS, 0.6 * THIRDS), toys=20, **options)
    assert (summed.failed, summed.p_value) == (0, pytest.approx(chance, abs=1e-4))
    assert "sum over all outcomes" in repr(summed)
    # A constraint without effect keeps the outcomes from being summed.
    drawn = bf.calibrate(
        experiment(counts, THIRDS, 0.6 * THIRDS, scale="1 + 1e-12 * k", k=bf.Parameter(0, constraint=(0, 1))),
        toys=300,
        **options,
    )
    assert (drawn.failed, drawn.p_value) == (0, pytest.approx(chance, abs=3 * drawn.p_value_error))


def one_bin(count, signal, start, bounds):
    """A signal that is a formula of `a`, on a background of 3."""
    samples = {"signal": bf.Template(exact([1]), scale=signal), "background": bf.Template(exact([3]))}
    channel = bf.Channel(data=bf.Binned([count]), bins={"x": [0, 1]}, samples=samples)
    return bf.Model(channel, parameters={"a": bf.Parameter(start, bounds=bounds)}, statistic="poisson")


def summed_segments(count, signal, values):
    """The runs of accepted values on a grid, with the best fit of each outcome taken on that grid."""
    n, means = np.arange(120), 3 + signal(values)[:, None]
    costs = 2 * (means - special.xlogy(n, means))
    best = np.clip(n, means.min(), means.max())
    rises = costs - 2 * (best - special.xlogy(n, best))
    accepted = (stats.poisson.pmf(n, means) * (rises >= rises[:, [count]] - 1e-9)).sum(axis=1) > 0.1
    edges = np.flatnonzero(np.diff(accepted, prepend=False, append=False)).reshape(-1, 2)
    return values[edges - [0, 1]]


@pytest.mark.parametrize(
    ("count", "formula", "signal", "bounds"),
    [
        (6, "a**2", np.square, (-10, 10)),
        (5, "a**2", np.square, (-10, 10)),
        (6, "8 * sin(a)**2", lambda a: 8 * np.sin(a) ** 2, (0, 7)),
    ],
)
def test_a_narrow_gap_between_two_minima_is_not_bridged(count, formula, signal, bounds):
    found = bf.feldman_cousins(one_bin(count, formula, 1, bounds), "a", **QUIET)
    expected = summed_segments(count, signal, np.linspace(*bounds, 4001))
    assert np.array(found.segments) == pytest.approx(expected, abs=0.006)


@pytest.mark.parametrize("bound", [1e3, 1e12, 1e40])
def test_a_plateau_up_to_a_distant_bound_moves_no_end(bound):
    model = one_bin(9, "5 * a / (1 + a)", 1, (0, bound))
    lower = summed_segments(9, lambda a: 5 * a / (1 + a), np.append(np.arange(0, 2, 0.002), bound))[0, 0]
    found = bf.feldman_cousins(model, "a", **QUIET)
    assert (found.lower, found.upper) == (pytest.approx(lower, abs=0.003), bound)
    rise = deviance(np.array([9]), 3 + 5 / (1 + 1 / np.array([[found.asymptotic[0]], [bound]])))
    assert rise[0] - rise[1] == pytest.approx(2.7055, abs=1e-3)
    half_life = bf.feldman_cousins(one_bin(2, "1e26 / a", 1e26, (1e24, 1e27 * bound)), "a", **QUIET)
    assert half_life.lower == pytest.approx(1e26 / 3.0359, rel=1e-3)
    # The same signal as a yield has the same expected limit.
    signal = bf.upper_limit(one_bin(9, "a", 1, (0, 50)), "a", progress=False).expected[0]
    assert bf.upper_limit(model, "a", progress=False).expected[0] == pytest.approx(
        signal / (5 - signal), rel=1e-3
    )
