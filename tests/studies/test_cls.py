"""CLs and its limit, against closed forms, Poisson sums and pyhf."""

import numpy as np
import pytest
from scipy import optimize, stats

import bayesfit as bf
from bayesfit.model import built_of
from bayesfit.model.problem import problem_of
from bayesfit.optimize.search import search
from bayesfit.studies.ratio import Hints
from tests.studies.counting import QUIET, exact, experiment

SIGMAS = np.arange(-2, 3)
EXPECTED_LIMITS = stats.norm.isf(0.05 * stats.norm.cdf(SIGMAS)) + SIGMAS


def large_counts(estimate, bounds=(0, 50), unit=1.0):
    """A signal that 10⁸ events measure as `estimate` ± 1, with a nuisance parameter that gives 0.6 of the error."""
    parameters = {
        "s": bf.Parameter(unit, bounds=tuple(unit * x for x in bounds)),
        "b": bf.Parameter(0, constraint=(0, 1)),
    }
    return experiment([1e8 + 12500 * estimate], [12500 / unit], [1e8], scale="1 + 7.5e-5 * b", **parameters)


def gaussian_limit(estimate):
    return estimate + stats.norm.isf(0.05 * stats.norm.cdf(estimate))


@pytest.mark.parametrize("estimate", [-4, -1, 0, 0.5, 30])
@pytest.mark.parametrize("bounds", [(0, 50), (-np.inf, np.inf)])
def test_a_gaussian_has_the_closed_form(estimate, bounds):
    limit = bf.upper_limit(large_counts(estimate, bounds), "s", progress=False)
    assert (limit.valid, limit.notes, limit.method, limit.error) == (True, [], "asymptotic", 0)
    assert limit.observed == pytest.approx(gaussian_limit(estimate), rel=3e-3)
    assert limit.expected == pytest.approx(EXPECTED_LIMITS, rel=3e-3)
    values = limit.curve.index.to_numpy()
    assert values[0] == 0 and values[-1] > max(limit.observed, limit.expected[-1]) and len(values) >= 30
    assert limit.curve["expected_median"].to_numpy() == pytest.approx(2 * stats.norm.sf(values), abs=2e-3)


def test_one_value():
    found = bf.cls(large_counts(-1), {"s": 1.5}, progress=False)
    assert (found.clsb, found.clb) == pytest.approx(stats.norm.cdf([-2.5, -1]), rel=2e-3)
    assert found.expected == pytest.approx(stats.norm.cdf(SIGMAS - 1.5) / stats.norm.cdf(SIGMAS), rel=2e-3)
    assert bf.cls(large_counts(-1), {"s": 0}).observed == 1
    assert "observed" in repr(found)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_unit_does_not_matter(unit):
    assert bf.upper_limit(large_counts(1, unit=unit), "s").observed / unit == pytest.approx(
        gaussian_limit(1), rel=1e-3
    )


def test_a_limit_beyond_the_bound_is_infinite():
    limit = bf.upper_limit(large_counts(1, (0, 2.5)), "s", progress=False)
    assert (limit.observed, *limit.expected[3:]) == (np.inf,) * 3
    assert limit.expected[:3] == pytest.approx(EXPECTED_LIMITS[:3], rel=2e-3)
    assert "Widen the bounds" in limit.notes[0] and limit.curve.index[-1] == 2.5


def test_toys_agree_with_the_formulae_where_counts_are_large():
    limit = bf.upper_limit(large_counts(0.5), "s", cl=0.8, toys=200, **QUIET)
    assert limit.method == "toys" and 0.03 < limit.error < 0.3
    assert limit.observed == pytest.approx(
        0.5 + stats.norm.isf(0.2 * stats.norm.cdf(0.5)), abs=3 * limit.error
    )
    assert limit.expected[2] == pytest.approx(1.2816, abs=3 * limit.expected_errors[2])
    undefined = bf.cls(large_counts(-5), {"s": 1}, toys=20, **QUIET)
    assert np.isnan(undefined.observed) and not undefined.valid


@pytest.mark.parametrize(("count", "background"), [(0, 0), (0, 3), (3, 0), (2, 3.2), (7, 3.2), (0, 15)])
def test_a_counting_experiment_has_the_poisson_sums(count, background):
    def cls(n, s):
        return stats.poisson.cdf(n, s + background) / stats.poisson.cdf(n, background)

    def limit(n):
        return optimize.brentq(lambda s: cls(n, s) - 0.05, 0, 50)

    model, bands = (
        experiment([count], [1], [background]),
        stats.poisson.ppf(stats.norm.cdf(SIGMAS), background),
    )
    found, at_nine = bf.upper_limit(model, "s", toys=100, **QUIET), bf.cls(model, {"s": 9}, toys=100, **QUIET)
    assert (found.method, found.notes, found.valid) == ("exact", [], True)
    assert [found.observed, *found.expected] == pytest.approx([limit(n) for n in (count, *bands)], rel=1e-3)
    assert [at_nine.observed, *at_nine.expected] == pytest.approx(
        [cls(n, 9) for n in (count, *bands)], rel=1e-3, abs=1e-6
    )


def test_toys_with_ties_and_without_events():
    model = experiment([1], [1], [1], scale="b", b=bf.Parameter(1, constraint=(1, 1e-9)))
    found = bf.cls(model, {"s": 2}, toys=400, **QUIET)
    assert (found.method, found.notes) == ("toys", [])
    assert found.observed == pytest.approx(
        stats.poisson.cdf(1, 3) / stats.poisson.cdf(1, 1), abs=3 * found.error
    )


def test_few_events_get_a_note_also_beside_a_full_bin():
    for model, few in [
        (experiment([1, 900], [1, 0.1], [1, 900]), True),
        (experiment([30], [1], [30]), False),
    ]:
        assert any("Ask for toys" in note for note in bf.upper_limit(model, "s", progress=False).notes) == few


@pytest.mark.parametrize("statistic", ["median", "all-bins", "pearson", "poisson", "effective", "gaussian"])
@pytest.mark.parametrize("marginal", [False, True])
def test_every_statistic_expects_about_twice_its_error(statistic, marginal):
    rng, edges = np.random.default_rng(3), np.linspace(0, 1, 9)
    flat, peak = (np.histogram(x, edges)[0] for x in (rng.random(40_000), rng.normal(0.5, 0.1, 10_000)))
    samples = {
        "flat": bf.Template(bf.Binned(flat), scale="0.25"),
        "peak": bf.Template(bf.Binned(peak), scale="s"),
    }
    channel = bf.Channel(data=bf.Binned(rng.poisson(np.full(8, 1250))), bins={"x": edges}, samples=samples)
    parameters = {"s": bf.Parameter(0.01, bounds=(-0.1, 1))}
    model = bf.Model(channel, parameters=parameters, statistic=statistic, marginal=marginal)
    limit, best = bf.upper_limit(model, "s", progress=False), bf.fit(model.asimov({"s": 0}), cl=0.95)
    assert limit.valid and limit.expected[2] == pytest.approx(best.intervals["s"].upper, rel=2e-3)
    assert bf.cls(model, {"s": limit.observed}).observed == pytest.approx(0.05, rel=0.01)
    blind = bf.upper_limit(model.asimov({"s": 0}), "s", progress=False)
    assert blind.observed == pytest.approx(limit.expected[2], rel=2e-3) and "Asimov" in repr(blind)


def test_the_credible_limit_stands_beside_it(slope, slope_trace):
    limit = bf.upper_limit(slope, "a", trace=slope_trace, progress=False)
    assert limit.credible == pytest.approx(limit.observed, abs=0.1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model: bf.cls(model, {"s": 1, "b": 0}), "one parameter"),
        (lambda model: bf.cls(model, {"s": -1}), "between 0 and"),
        (lambda model: bf.cls(model, {"x": 1}), "no parameter 'x'"),
        (lambda model: bf.upper_limit(model, "s", cl=95), "fraction"),
        (lambda model: bf.upper_limit(model, "s", toys=10), "from 60 up"),
        (lambda _: bf.upper_limit(large_counts(0, (0.5, 9)), "s"), "start at 0"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(bf.InputError, match=words):
        call(large_counts(0))


# From pyhf 0.7.6: CLs at 1, observed and expected.
@pytest.mark.parametrize(
    ("region", "published"),
    [
        ("A", [0.244437, 0.090226, 0.193786, 0.384325, 0.655777, 0.891043]),
        ("B", [0.974465, 0.933880, 0.956900, 0.977127, 0.991636, 0.998370]),
        ("C", [0.711028, 0.295558, 0.444697, 0.637155, 0.833619, 0.958591]),
    ],
)
def test_atlas(sbottom, region, published):
    found = bf.cls(sbottom(region), {"mu_SIG": 1}, progress=False)
    assert [found.observed, *found.expected] == pytest.approx(published, abs=1e-3)


@pytest.mark.parametrize(
    ("region", "from_pyhf"),
    [
        ("A", [2.0102, 1.2426, 1.7625, 2.6579, 4.1367, 6.2970]),
        ("C", [6.0567, 2.4322, 3.4473, 5.1896, 8.0567, np.inf]),
    ],
)
def test_atlas_limits(sbottom, region, from_pyhf):
    limit = bf.upper_limit(sbottom(region), "mu_SIG", progress=False)
    assert [limit.observed, *limit.expected] == pytest.approx(from_pyhf, rel=1e-3)


def test_a_peak_of_unknown_position_is_scanned_for_in_toys_unless_it_is_strong():
    x, rng = np.arange(30) + 0.5, np.random.default_rng(2)

    def bump(height):
        samples = {
            "peak": bf.Template(exact(np.ones(30)), scale="s * exp(-0.5 * (x - m)**2)", per_bin={"x": x}),
            "flat": bf.Template(exact(np.full(30, 50))),
        }
        data = bf.Binned(rng.poisson(50 + height * np.exp(-0.5 * (x - 12) ** 2)))
        parameters = {"s": bf.Parameter(1, bounds=(0, 500)), "m": bf.Parameter(15, bounds=(2, 28))}
        channel = bf.Channel(data=data, bins={"x": np.arange(31)}, samples=samples)
        return bf.Model(channel, parameters=parameters, statistic="poisson")

    weak, strong = (search(problem_of(built_of(bump(height)))) for height in (15, 200))
    assert Hints.of(weak, weak.best.x).scan and not Hints.of(strong, strong.best.x).scan
    assert Hints.of(strong, strong.best.x * [0, 1]).scan
    assert "'m' cannot be measured" in bf.upper_limit(bump(15), "s", progress=False).notes[0]


@pytest.mark.parametrize(("bound", "last"), [(2, 0.651), (3.2, np.inf), (5, np.pi + 0.651)])
def test_a_cls_that_comes_back_has_its_last_crossing_and_a_note(bound, last):
    channel = bf.Channel(
        data=bf.Binned([100]),
        bins={"x": [0, 1]},
        samples={"s": bf.Template(exact([100]), scale="1 - 0.5 * sin(a)**2")},
    )
    model = bf.Model(channel, parameters={"a": bf.Parameter(0.1, bounds=(0, bound))}, statistic="poisson")
    limit = bf.upper_limit(model, "a", progress=False)
    assert limit.observed == pytest.approx(last, abs=2e-3)
    assert any("several pieces" in note and "0.65" in note for note in limit.notes) == (bound > 2)
    assert not any("Widen" in note for note in limit.notes)


def test_a_poor_fit_is_remarked_on():
    model = experiment([100, 300, 20], [1, 0, 5], [100, 100, 100])
    for result in (
        bf.upper_limit(model, "s", progress=False),
        bf.cls(model, {"s": 1}),
        bf.breakdown(model, "s"),
    ):
        assert any("describes the data poorly" in note for note in result.notes)


def test_the_credible_limit_leaves_negative_signals_out():
    model = large_counts(-0.5, (-50, 50))
    trace = bf.sample(model, chains=4, cores=1, seed=1, progressbar=False)
    assert bf.upper_limit(model, "s", trace=trace).credible == pytest.approx(gaussian_limit(-0.5), abs=0.2)


def test_a_value_that_looks_like_no_signal_is_excluded_by_data_that_do_not():
    samples = {"s": bf.Template(exact([100]), scale="1 + a * (2 - a)")}
    channel = bf.Channel(data=bf.Binned([130]), bins={"x": [0, 1]}, samples=samples)
    model = bf.Model(channel, parameters={"a": bf.Parameter(0.1, bounds=(0, 2))}, statistic="poisson")
    at_two, beside = (bf.cls(model, {"a": a}).observed for a in (2, 1.9999))
    assert at_two == pytest.approx(stats.poisson.pmf(130, 100) / stats.poisson.pmf(130, 130), rel=1e-3)
    assert at_two == pytest.approx(beside, rel=0.02)


def test_data_that_are_no_counts_are_never_too_few():
    samples = {"s": bf.Template(bf.Binned([1.0, 1], 0), scale="mu")}
    channel = bf.Channel(
        data=bf.Binned([1.0, 1], [2.0, 2]), bins={"x": range(3)}, samples=samples, counting="observed"
    )
    model = bf.Model(channel, parameters={"mu": bf.Parameter(1, bounds=(0, 50))}, statistic="gaussian")
    limit = bf.upper_limit(model, "mu", progress=False)
    assert limit.observed == pytest.approx(1 + stats.norm.isf(0.05 * stats.norm.cdf(1)), rel=2e-3)
    assert not any("too few" in note for note in limit.notes)


def test_an_event_without_background_is_the_limit_of_a_trace_of_background():
    def limit(trace):
        free = bf.Parameter(1, bounds=(0, 10))
        model = experiment([150, 130, 75, 1], [30, 60, 40, 0.5], [100, 50, 20, trace], scale="f", f=free)
        return bf.upper_limit(model, "s", progress=False)

    none, trace = limit(0), limit(1e-9)
    assert none.expected[2] == pytest.approx(0.3548, rel=5e-3)  # From pyhf 0.7.6.
    assert [none.observed, *none.expected] == pytest.approx([trace.observed, *trace.expected], rel=5e-3)
    assert [any("leaves those data out" in note for note in one.notes) for one in (none, trace)] == [
        True,
        False,
    ]


def test_a_background_with_nothing_to_explain_is_fitted_to_no_events():
    known = bf.Parameter(1, bounds=(0, 10), constraint=(1, 0.2))
    found, empty = (
        bf.upper_limit(experiment(counts, [1, 1], [5, 0], scale="f", f=known), "s", progress=False)
        for counts in ([0, 2], [0, 0])
    )
    assert found.expected == pytest.approx(empty.expected, rel=1e-3)
