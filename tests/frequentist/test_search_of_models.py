"""Fits whose lowest minimum is hard to find, hard to reach, or not the one to report."""

import math

import numpy as np
import pytest
from scipy import optimize, special

import bayesfit as bf
from bayesfit.model import built_of
from bayesfit.model.problem import problem_of
from bayesfit.optimize.search import search, search_near
from tests.measurements.search import (
    Lines,
    cancelling,
    exact,
    narrow_peak,
    narrow_width,
    oscillation,
    periodic,
    thin_templates,
)

SIGNAL, BACKGROUND = np.array([5, 40, 80, 30, 4.0]), np.array([300, 200, 150, 90, 50.0])


def templates(counts, parameters, **shapes):
    """Exact templates under `poisson`, each given as its values and its scale."""
    samples = {name: bf.Template(exact(values), scale=scale) for name, (values, scale) in shapes.items()}
    channel = bf.Channel(data=bf.Binned(counts), bins={"x": range(len(counts) + 1)}, samples=samples)
    return bf.Model(channel, parameters=parameters, statistic="poisson")


def ends(best, name, unit=1.0):
    return np.array([best.intervals[name].lower, best.intervals[name].upper]) / unit


def noted(result, words):
    return any(words in note for note in result.notes)


@pytest.mark.parametrize("counts", [[300, 250, 230, 120, 55], [310, 195, 140, 85, 52]])
@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_no_interval_depends_on_a_unit_a_start_or_a_bound_that_is_not_reached(counts, unit):
    def fitted(unit, start, high):
        parameters = {
            "mu": bf.Parameter(start, bounds=(0, high)),
            "unit": bf.Parameter(unit, fixed=True),
            "k": bf.Parameter(1, bounds=(0, max(high, 10))),
        }
        model = templates(counts, parameters, s=(SIGNAL, "mu / unit"), b=(BACKGROUND, "k"))
        best = bf.fit(model, derived={"total": "mu / unit + k"})
        assert best.valid
        return [*ends(best, "mu", unit), *ends(best, "k"), *ends(best, "total"), best.statistic, best.ndof]

    plain = fitted(1.0, 1.0, 10.0)
    for start, high in [
        (unit, 10 * unit),
        (0, math.inf),
        (0, 1e30 * unit),
        (unit, 1e30 * unit),
        (1, math.inf),
    ]:
        assert fitted(unit, start, high) == pytest.approx(plain, abs=2e-4), (start, high)


@pytest.mark.parametrize(("unit", "high"), [(1e-30, 20), (1e30, 20), (1, 1e30), (1e-30, math.inf)])
def test_nor_does_it_on_a_cost_with_kinks(unit, high):
    example = bf.examples.example2(seed=8)
    parameters = {
        "b1": bf.Parameter(1.5 * unit, bounds=(0, high * unit)),
        "b2": bf.Parameter(9.5 / unit, bounds=(8 / unit, 12 / unit)),
        "a3": example.parameters["a3"],
        "unit": bf.Parameter(unit, fixed=True),
    }
    best = bf.fit(example.model(parameters=parameters, define={"a1": "b1 / unit", "a2": "b2 * unit"}))
    plain = bf.fit(example.model())
    assert best.valid
    assert [*ends(best, "b1", unit), *ends(best, "b2", 1 / unit), *ends(best, "a3")] == pytest.approx(
        np.concatenate([ends(plain, name) for name in plain.values]), abs=3e-3
    )


def deviance(counts, expected):
    return 2 * np.sum(expected - counts + special.xlogy(counts, counts / np.maximum(expected, 1e-300)))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("curved", [False, True])
def test_minima_and_profiles_along_walls_against_slsqp(seed, curved):
    """Yields may be negative as long as no bin's prediction is, and many bins are empty."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, 30)
    shapes = np.array([4 * np.exp(-6 * x) + 0.05, np.exp(-(((x - 0.8) / 0.2) ** 2)), x])
    counts = rng.poisson(shapes[0]).astype(float)
    scales = ("a", "a * b", "c") if curved else ("a", "b", "c")
    parameters = {"a": bf.Parameter(1, bounds=(0.1, 9)), "b": bf.Parameter(1), "c": bf.Parameter(1)}
    best = bf.fit(
        templates(
            counts, parameters, **{f"t{i}": pair for i, pair in enumerate(zip(shapes, scales, strict=True))}
        )
    )

    def expected(p):
        return np.array([p[0], p[0] * p[1] if curved else p[1], p[2]]) @ shapes

    def lowest(held=None):
        constraints = [{"type": "ineq", "fun": lambda p: expected(p) - 1e-4 * (counts > 0)}]
        constraints += [{"type": "eq", "fun": lambda p: p[held[0]] - held[1]}] if held else []
        runs = [
            optimize.minimize(
                lambda p: deviance(counts, expected(p)),
                start,
                method="SLSQP",
                constraints=constraints,
                tol=1e-11,
            )
            for start in ([1, 0.5, 0.5], list(best.values.values()))
        ]
        return min(run.fun for run in runs if run.success)

    assert best.valid
    assert best.statistic == pytest.approx(lowest(), abs=1e-5)
    assert noted(best, "wall") == (expected(list(best.values.values())).min() < 1e-7)
    for index, name in enumerate(parameters):
        assert [lowest((index, end)) for end in ends(best, name)] == pytest.approx(
            [best.statistic + 1] * 2, abs=0.01
        )


@pytest.mark.parametrize("trace", [1e-13, 1e-9, 1e-7])
def test_expected_intervals_where_a_bin_expects_as_good_as_nothing(trace):
    shapes = np.array([[2, 6, 3, 1.0], [20, 10, 5, 1.0], [3, 0, -1, -2.0]])
    truth = np.array([1, 1, 1 - trace / 2])
    parameters = dict.fromkeys(("mu", "k", "c"), bf.Parameter(0.5, bounds=(-20, 20))) | {"c": bf.Parameter(0)}
    model = templates([25, 16, 7, 0], parameters, s=(shapes[0], "mu"), b=(shapes[1], "k"), d=(shapes[2], "c"))
    best = bf.fit(model.asimov(dict(zip(parameters, truth, strict=True))))
    counts = np.round(truth @ shapes, 6)
    for j, name in enumerate(parameters):
        for end in ends(best, name):
            walls = optimize.LinearConstraint(shapes.T, 0)
            held = optimize.LinearConstraint(np.eye(3)[j], end, end)
            found = optimize.minimize(
                lambda x: deviance(counts, x @ shapes), truth, constraints=[walls, held], tol=1e-10
            )
            assert found.fun == pytest.approx(1, abs=5e-3), name


def test_an_interval_that_ends_on_a_wall_says_so():
    best = bf.fit(templates([25, 4, 0], {"mu": bf.Parameter(1)}, s=([2, 5, 9], "mu"), b=([30, 10, 3], "1")))
    assert (best.valid, best.intervals["mu"].at_bound) == (True, (True, False))
    assert [best.values["mu"], best.intervals["mu"].lower] == pytest.approx([-1 / 3, -1 / 3], abs=1e-6)
    assert noted(best, "stops being positive")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"start": 0.0},
        {"signal": 3000},
        {"bounds": (0, 1e6)},
        {"bounds": (-math.inf, math.inf)},
        {"start": 0.0, "amplitude": "mu**2 / 400"},
    ],
)
def test_a_narrow_peak_is_found(options):
    model, lowest = narrow_peak(np.random.default_rng(3), **options)
    best = bf.fit(model, intervals=False)
    assert (best.valid, best.notes) == (True, [])
    assert best.statistic <= lowest + 1e-6


@pytest.mark.parametrize("heights", [[150, 100], [1500, 1000], [150, 110, 70]])
def test_lines_do_not_stay_on_each_others_peaks(heights):
    for seed in range(4):
        lines = Lines(np.random.default_rng(seed), heights)
        best = bf.fit(lines.model(), intervals=False)
        assert best.cost == pytest.approx(min(point.fun for point in lines.minima()), abs=0.01), seed


def test_a_doublet_is_found_by_its_centre_and_its_splitting():
    parameters = {"a": bf.Parameter(60, bounds=(0, 119)), "d": bf.Parameter(10, bounds=(2, 55))}
    for seed in range(4):
        lines = Lines(np.random.default_rng(seed), [60, 60])
        best = bf.fit(lines.model(["a - d", "a + d"], **parameters), intervals=False)
        assert best.cost == pytest.approx(lines.minima()[0].fun, abs=0.01), seed


def test_a_toy_finds_its_own_peak():
    (model, _), (toy, lowest) = (narrow_peak(np.random.default_rng(seed), signal=0) for seed in (1, 2))
    known = search(problem_of(built_of(model)))
    assert search_near(problem_of(built_of(toy)), [known.best.x], known.metric).value <= lowest + 1e-3


def test_the_segments_of_a_weak_peak_are_those_of_a_dense_profile():
    model, _ = narrow_peak(np.random.default_rng(2), signal=0)
    best = bf.fit(model, cl=0.99, intervals=["m"])
    segments = np.array(best.intervals["m"].segments)
    positions = np.arange(120.3, 1080, 0.7)
    profile = np.array([min(model.cost({"mu": mu, "m": m}) for mu in range(0, 100, 5)) for m in positions])
    inside = ((positions[:, None] > segments[:, 0]) & (positions[:, None] < segments[:, 1])).any(axis=1)
    clear = np.abs(profile - best.statistic - 6.635) > 0.05
    assert len(segments) > 1
    assert (inside == (profile < best.statistic + 6.635))[clear].all()
    assert f"{len(segments)} segments" in repr(best)


@pytest.mark.parametrize("depth", [0.25, 0.9])
def test_a_frequency_is_found_among_decades(depth):
    model = oscillation(np.random.default_rng(2), depth)
    best = bf.fit(model)
    near_the_truth = min(
        model.cost({"dm2": a, "s2": b})
        for a in np.linspace(2.2e-3, 2.8e-3, 20)
        for b in np.linspace(depth - 0.1, depth + 0.1, 20)
    )
    assert (best.valid, best.notes) == (True, [])
    assert best.statistic <= near_the_truth


def test_a_range_that_the_budget_cannot_resolve_is_named():
    model = oscillation(np.random.default_rng(2), 0.1, highest=1e3, simulated=2000)
    assert noted(bf.fit(model, intervals=False), "did not resolve 'dm2'")


def test_the_artefact_of_a_narrow_width_is_set_aside_by_fit_scan_and_toys():
    model = narrow_width(np.random.default_rng(0))
    best, region = bf.fit(model), bf.scan(model, "sg", cl=0.6827, ranges={"sg": (0.02, 0.8)}, points=79)
    assert model.cost({"sg": 0.031}) < best.statistic - 5
    assert (best.valid, region.valid, best.other_minima) == (True, True, [])
    assert best.values["sg"] == pytest.approx(0.441, abs=0.002) == region.values["sg"]
    assert noted(best, "sg = 0.031, was set aside")
    assert noted(region, "sg = 0.031, was set aside")
    assert region.rise.min() >= 0
    assert len(best.intervals["sg"].segments) == 1
    problem, starts = problem_of(built_of(model)), [np.array([0.031])]
    assert search_near(problem, starts, np.array([[0.05**2]])).value == pytest.approx(
        best.statistic, abs=0.01
    )
    assert bf.fit(model, start={"sg": 0.03}).values == pytest.approx(best.values, abs=1e-3)


def test_a_profile_that_falls_into_the_artefact_is_invalid_and_marginal_mends_it():
    plain, marginal = (
        bf.fit(narrow_width(np.random.default_rng(0), marginal=flag), cl=0.9999) for flag in (False, True)
    )
    assert (plain.valid, "marginal=True" in plain.notes[0]) == (False, True)
    assert marginal.valid
    # The ridge between the two minima is 11.6 high, which a threshold of 10.8 stays below.
    assert bf.fit(narrow_width(np.random.default_rng(0)), cl=0.999).valid
    assert marginal.statistic == pytest.approx(narrow_width(np.random.default_rng(0)).cost(marginal.values))
    assert marginal.cost > marginal.statistic + 1


def test_weights_that_cancel_are_no_minimum():
    best = bf.fit(cancelling())
    assert (best.valid, best.values["mu"]) == (True, pytest.approx(0.9307, abs=0.002))  # pyhf's value
    assert noted(best, "artefact")


@pytest.mark.parametrize("marginal", [False, True])
def test_thin_templates_stay_valid_and_are_called_thin_only_where_it_matters(marginal):
    few, many = (
        bf.fit(thin_templates(np.random.default_rng(1), *row, marginal=marginal), cl=0.99)
        for row in ((15, 1000, 100, 100), (200, 20_000, 1000, 100_000))
    )
    assert (few.valid, noted(few, "simulation is thin")) == (True, False)
    assert (many.valid, noted(many, "simulation is thin")) == (True, True)


def test_a_thin_signal_that_fits_to_zero_is_no_artefact():
    """Without the signal, the middle bins rest on the background alone, and their relative variance doubles."""
    seed = np.random.default_rng([1, 13]).integers(2**62)
    best = bf.fit(thin_templates(np.random.default_rng(seed), 15, 1000, 100, 100), cl=0.99)
    assert (best.valid, best.values["mu"], noted(best, "simulation is thin")) == (True, 0, True)


@pytest.mark.parametrize("bounds", [(-4, 4), (-5, 4), (-3, 3), (-math.inf, math.inf)])
@pytest.mark.parametrize("start", [1, -2, 0])
def test_a_mirror_image_is_found_whichever_rounds_lower(bounds, start):
    best = bf.fit(
        templates([103], {"mu": bf.Parameter(start, bounds=bounds)}, s=([25], "mu**2"), b=([3], "1"))
    )
    assert np.array(best.intervals["mu"].segments).ravel() == pytest.approx(
        [-2.1022, -1.8993, 1.8993, 2.1022], abs=2e-4
    )


def curve(counts, formula, parameters, x=None):
    """An exact prediction that is a formula of the column x."""
    edges = np.arange(len(counts) + 1)
    columns = {"bin": edges[:-1] + 0.5, "x": edges[:-1] + 0.5 if x is None else x}
    sample = bf.Template(exact(np.ones(len(counts))), scale=formula, per_bin=columns)
    channel = bf.Channel(data=bf.Binned(counts), bins={"bin": edges}, samples={"s": sample})
    return bf.Model(channel, parameters=parameters, statistic="poisson")


def test_a_narrow_peak_is_found_although_its_free_width_starts_broad():
    x = np.arange(200) + 0.5
    narrow, broad = (np.exp(-0.5 * ((x - m) / w) ** 2) for m, w in ((153, 0.8), (50, 15)))
    counts = np.random.default_rng(4).poisson(100 + 45 * narrow + 7 * broad)
    ranges = {"a": (10, (0, 200)), "m": (100, (0, 200)), "w": (10, (0.5, 40))}
    parameters = {name: bf.Parameter(start, bounds=bounds) for name, (start, bounds) in ranges.items()}
    best = bf.fit(curve(counts, "100 + a * exp(-0.5 * ((x - m) / w)**2)", parameters), intervals=False)
    peer = optimize.minimize(
        lambda p: deviance(counts, 100 + p[0] * np.exp(-0.5 * ((x - p[1]) / p[2]) ** 2)), [45, 153, 0.8]
    )
    assert best.statistic == pytest.approx(peer.fun, abs=1e-3)


@pytest.mark.parametrize("bounds", [(1e24, 1e30), (1e20, 1e40), (0, 1e60), (0, math.inf)])
@pytest.mark.parametrize(("count", "background"), [(0, 0), (2, 3)])
def test_a_half_life_limit_lies_any_number_of_decades_below_the_minimum(bounds, count, background):
    best = bf.fit(
        curve([count], f"{background} + 1e26 / t", {"t": bf.Parameter(1e26, bounds=bounds)}), cl=0.9
    )
    rise = deviance(count, background + 1e26 / best.intervals["t"].lower) - best.statistic
    assert (rise, best.valid) == (pytest.approx(2.7055, abs=0.01), bounds[1] < math.inf)


@pytest.mark.parametrize("unit", [1, 1e-30, 1e30])
def test_an_interval_from_a_corner_between_walls(unit):
    """Without events the cost is 20a, and the walls are |b| ≤ a/0.9."""
    parameters = {"a": bf.Parameter(1), "b": bf.Parameter(0), "unit": bf.Parameter(unit, fixed=True)}
    best = bf.fit(curve([0] * 10, "a + b / unit * x", parameters, np.linspace(-0.9, 0.9, 10)))
    assert (best.valid, *ends(best, "b", unit)) == pytest.approx((True, -1 / 18, 1 / 18), rel=1e-3)


def test_a_profile_follows_a_nuisance_parameter_through_decades():
    """An excess in the first bin alone fits any short lifetime, with an amplitude that grows without limit."""
    parameters = {"a": bf.Parameter(1, bounds=(0, math.inf)), "t": bf.Parameter(1, bounds=(0.005, 100))}
    model = curve([19, 10, 9, 12, 8, 11, 10, 9, 10, 11], "10 + a * exp(-x / t)", parameters)
    ((lower, upper),) = bf.fit(model, intervals=["t"]).intervals["t"].segments
    profile = min(model.cost({"a": a, "t": upper}) for a in np.linspace(5, 40, 700))
    assert (lower, profile - model.cost({"a": 9 * math.exp(50), "t": 0.01})) == pytest.approx(
        (0.005, 1), abs=2e-3
    )


def test_a_weak_narrow_resonance_is_found_over_a_background_of_free_shape():
    def shape(p):
        return p[0] * np.exp(-x / p[1]) * (1 + p[2] / (1 + ((x - p[3]) / p[4]) ** 2))

    rng, x = np.random.default_rng(10), np.arange(200) + 0.5
    truth = [1000, 100, 0.3, rng.uniform(20, 180), 0.6]
    counts = rng.poisson(shape(truth))
    ranges = {"b": (900, 0, 1e4), "t": (80, 1, 1e3), "a": (0.1, 0, 5), "m": (100, 0, 200), "w": (10, 0.5, 50)}
    parameters = {
        name: bf.Parameter(start, bounds=(low, high)) for name, (start, low, high) in ranges.items()
    }
    best = bf.fit(
        curve(counts, "b * exp(-x / t) * (1 + a / (1 + ((x - m) / w)**2))", parameters), intervals=False
    )
    assert best.statistic == pytest.approx(
        optimize.minimize(lambda p: deviance(counts, shape(p)), truth).fun, abs=1e-3
    )


@pytest.mark.parametrize(
    ("periods", "events", "tilt"),
    [(16, 100, 0), (16, 100, 0.05), (48, 1e4, 0.03), (64, 100, 0.5), (37, 1e6, 0.004)],
)
def test_a_range_of_whole_periods_hides_no_minimum(periods, events, tilt):
    model, lowest = periodic(periods, events, tilt)
    best = bf.fit(model)
    assert best.cost == pytest.approx(lowest.min(), abs=0.01)
    found = [int(lower) for lower, _ in best.intervals["p"].segments]
    assert found == np.flatnonzero(lowest < lowest.min() + 1).tolist()
    assert not noted(best, "may be missing")


def test_more_minima_than_are_kept_get_a_note():
    model, _ = periodic(50, 100, 0)
    best = bf.fit(model)
    assert noted(best, "may be missing")


def test_a_scan_has_points_in_every_piece_or_says_so():
    model, _ = periodic(16, 100, 0)
    found = bf.scan(model, "p")
    assert set(found.axes["p"][found.rise < 1].astype(int)) == set(range(16))
    assert not noted(found, "too coarse")
    assert noted(bf.scan(model, "p", points=61), "too coarse")


def test_a_flat_valley_is_no_second_minimum():
    parameters = {"a": bf.Parameter(1, bounds=(0.05, 20)), "b": bf.Parameter(1, bounds=(0, 100))}
    best = bf.fit(templates(BACKGROUND + 2 * SIGNAL, parameters, s=(SIGNAL, "a * b"), b=(BACKGROUND, "1")))
    assert best.values["a"] * best.values["b"] == pytest.approx(2, rel=1e-3)
    assert (best.other_minima, noted(best, "unmeasurable"), noted(best, "poisson")) == ([], True, False)


@pytest.mark.parametrize("seed", range(2))
def test_like_peaks_have_a_piece_for_each_line_in_every_parameter(seed):
    x, lines = np.arange(90) + 0.5, [(900, 15, 1.0), (500, 42, 2.0), (250, 71, 3.0)]
    means = 50 + sum(a * np.exp(-0.5 * ((x - m) / w) ** 2) for a, m, w in lines)
    ranges = {"a": (100, (0, 2000)), "m": (45, (0, 90)), "w": (2, (0.5, 6))}
    parameters = {
        f"{kind}{i}": bf.Parameter(start, bounds=bounds)
        for i in range(3)
        for kind, (start, bounds) in ranges.items()
    }
    formula = "50" + "".join(f" + a{i} * exp(-0.5 * ((x - m{i}) / w{i})**2)" for i in range(3))
    best = bf.fit(curve(np.random.default_rng(seed).poisson(means), formula, parameters))
    for kind, truths in zip(ranges, np.sort(np.transpose(lines)), strict=True):
        first, *others = (np.array(best.intervals[f"{kind}{i}"].segments) for i in range(3))
        assert first.mean(axis=1) == pytest.approx(truths, rel=0.15)
        assert others == [pytest.approx(first, rel=2e-3)] * 2
