import functools
import pickle

import numpy as np
import pytest
from scipy import special, stats

import bayesfit as bf
from bayesfit.model import built_of
from bayesfit.model.moving_checks import as_tested, moving_notes
from bayesfit.statistics.table import STATISTICS
from tests.likelihood.oracle import check_derivatives, shift, spline

INF = np.inf
PEAK = {"m": "k * (t + s * (m - t))"}
PARAMETERS = {"k": bf.Parameter(1, bounds=(0.9, 1.1)), "s": bf.Parameter(1, bounds=(0.5, 2))}


def peak(size, seed, width=2.0, resolution=4.0):
    rng = np.random.default_rng(seed)
    true = rng.normal(91, width, size)
    return {"t": true, "m": true + rng.normal(0, resolution, size)}


def model_of(events, bins, data=None, parameters=PARAMETERS, statistic="poisson", merge=None, **options):
    if data is None:
        data = bf.Binned(np.full([len(edges) - 1 for edges in bins.values()], 20))
    sample = bf.Simulation(events, **{"observables": PEAK, **options})
    channel = bf.Channel(data=data, bins=bins, samples={"z": sample}, merge=merge)
    return bf.Model(channel, parameters=parameters, statistic=statistic)


def fold_of(model):
    return built_of(model).samples[0].fold.moving


def predicted(model, values):
    built = built_of(model)
    return built.channels["main"].prediction(built.vector(values, complete=False))


def shares(x, edges, half_widths=None):
    """By event and bin, from the definition."""
    if half_widths is None:
        return np.diff(x[:, None] < np.array(edges), axis=1).astype(float)
    with np.errstate(divide="ignore"):
        u = np.clip((np.array(edges) - x[:, None]) / half_widths, -1, 1)
    return np.diff(0.5 + u * (45 - 50 * u**2 + 21 * u**4) / 32, axis=1)


def notes_of(model):
    built = built_of(model)
    return " ".join(moving_notes(built, built.space.start))


@pytest.mark.parametrize(("traced", "exact"), [(True, False), (False, False), (True, True)])
def test_everything_at_once_against_the_definition(traced, exact, monkeypatch):
    monkeypatch.setattr("bayesfit.prediction.tiled._BATCH_ROWS", 4096)  # so that there are several
    rng, size = np.random.default_rng(1), 12_000
    x, y, z, u = rng.uniform(-1.5, 4.5, (4, size))
    k, sign = rng.integers(3, size=size), np.where(rng.random(size) < 0.2, -1.0, 1.0)
    bins = {"x": [-INF, 0.5, 1, 2.5], "z": [0, 1, 4], "y": [0, 1, 3, INF]}

    def untraced(y, x, b):
        return y * special.gamma(1 + b) + b * x

    model = model_of(
        {"x": x, "y": y, "z": z, "u": u, "k": k, "sign": sign},
        bins,
        parameters={"flux": bf.Parameter([1, 1, 1]), "a": bf.Parameter(0), "b": bf.Parameter(0)},
        weight="sign * flux[k] * exp(a * u) / 20",
        observables={"y": "y + b * x" if traced else untraced, "x": "x + a * flux[k]"},
        systematics={
            "one": bf.Variation("1 + 0.2 * (u > 3)", "1 - 0.1 * (u > 3)"),
            "two": bf.Variation(at={-1: "0.9", 1: "1 + 0.02 * u", 2: "1.1"}),
            "lumi": bf.Variation(1.1),
        },
        exact=exact,
    )
    flux = np.array([1.2, 0.8, 1.1])
    values = {"flux": flux, "a": 0.3, "b": -0.2, "one": -0.4, "two": 1.5, "lumi": 1}
    w = sign * flux[k] * np.exp(0.3 * u) / 20 * 1.1 * (1 + shift(-0.4, 0.2 * (u > 3), -0.1 * (u > 3)))
    w *= spline(1.5, {-1: 0.9 + 0 * u, 0: 1 + 0 * u, 1: 1 + 0.02 * u, 2: 1.1 + 0 * u})
    widths = fold_of(model).half_widths
    each = (
        shares(x + 0.3 * flux[k], bins["x"], widths["x"]),
        shares(z, bins["z"]),
        shares(y - 0.2 * x if traced else untraced(y, x, -0.2), bins["y"], widths["y"]),
    )
    expected = np.einsum("we,ei,ej,ek->wijk", [w, w * w * (not exact)], *each).reshape(2, -1)
    assert predicted(pickle.loads(pickle.dumps(model)), values) == pytest.approx(expected, rel=1e-10)
    check_derivatives(model, values)


def test_three_moving_observables():
    columns = dict(zip("xyz", np.random.default_rng(2).uniform(-2, 5, (3, 6000)), strict=True))
    bins, moved = dict.fromkeys("xyz", (0, 1, 3)), {"x": "x + a", "y": "y * (1 + a)", "z": "z - a * x"}
    model = model_of(columns, bins, parameters={"a": bf.Parameter(0)}, observables=moved)
    (x, y, z), widths = columns.values(), fold_of(model).half_widths
    each = [
        shares(v, bins[n], widths[n]) for n, v in zip("xyz", (x + 0.1, y * 1.1, z - 0.1 * x), strict=True)
    ]
    assert predicted(model, {"a": 0.1})[0] == pytest.approx(np.einsum("ei,ej,ek->ijk", *each).ravel())
    check_derivatives(model, {"a": 0.1})


@pytest.mark.parametrize(
    "edges", [[-INF, 80, 88, 89, 90, 91, 99, 100, 130], [95, INF], [-INF, 91, INF], [93, 1000]]
)
def test_unequal_open_and_single_bins_follow_the_true_distribution(edges):
    size = 100_000
    events = {"x": stats.norm.ppf((np.arange(size) + 0.5) / size, 91, 4)}
    model = model_of(events, {"m": edges}, parameters={"k": PARAMETERS["k"]}, observables={"m": "k * x"})
    for k in (0.98, 1, 1.02):
        right = size * np.diff(stats.norm.cdf(edges, 91 * k, 4 * k))
        assert (np.abs(predicted(model, {"k": k})[0] - right) < np.sqrt(right)).all()


def test_events_move_in_from_outside():
    events = {"x": np.r_[np.linspace(-3, 3, 601), np.linspace(47, 53, 1202)]}
    parameters = {"a": bf.Parameter(0)}
    model = model_of(events, {"x": [-1, 0, 1]}, parameters=parameters, observables={"x": "x - a"})
    assert predicted(model, {"a": 50})[0] == pytest.approx([200, 200], rel=2e-3)
    assert fold_of(model).entries.sum() == 200
    assert "1,603" in str(model)


@pytest.mark.parametrize("sign", [1, -1])
def test_thin_tails_keep_their_sign_and_their_gradient(sign):
    events, edges = peak(60, 3), np.linspace(70, 112, 43)
    channel = bf.Channel(
        data=bf.Binned(np.full(42, 20)),
        bins={"m": edges},
        samples={
            "z": bf.Simulation(events, weight=f"{sign} * s", observables=PEAK),
            "flat": bf.Template(bf.Binned(np.full(42, 20.0), 0)),
        },
    )
    model = bf.Model(channel, parameters=PARAMETERS, statistic="poisson")
    fold = fold_of(model)
    assert (shares(events["m"], edges, fold.half_widths["m"]).sum(axis=0) < -0.01).any()
    for values in np.random.default_rng(4).uniform([0.95, 0.6], [1.05, 1.5], (4, 2)):
        named = dict(zip("ks", values, strict=True))
        own = np.array([named[name] for name in fold.names])
        (sumw, sumw2), sharp = fold(own)[0], fold.sharp(own)
        assert (sign * sumw >= 0).all() and (sign * sumw[sharp != 0] > 0).all()
        assert sumw2 == pytest.approx(sign * named["s"] * sumw)
        check_derivatives(model, named)


@pytest.mark.parametrize("statistic", ["median", "poisson"])
def test_a_bin_that_its_last_event_leaves_is_no_wall(statistic):
    events = {"m": stats.norm.ppf((np.arange(2000) + 0.5) / 2000)}
    data = {"m": np.r_[stats.norm.ppf((np.arange(500) + 0.5) / 500, -0.5), 3.9]}
    options = {"parameters": {"a": bf.Parameter(0)}, "observables": {"m": "m + a"}, "weight": "0.25"}
    model = model_of(events, {"m": np.linspace(-6, 6, 49)}, data, statistic=statistic, **options)
    costs = np.array([model.cost({"a": a}) for a in np.linspace(-1, 0, 101)])
    assert np.isfinite(costs).all() and costs.argmin() == pytest.approx(50, abs=1)
    assert (
        "(m in [3.75, 4)) has data but no simulated event"
        in moving_notes(built_of(model), np.array([-0.5]))[0]
    )


def test_rounded_values_are_smoothed_over():
    events = {"m": np.round(peak(200_000, 1)["m"] * 2) / 2}
    model = model_of(
        events, {"m": np.arange(84, 99)}, parameters={"k": PARAMETERS["k"]}, observables={"m": "k * m"}
    )
    assert (fold_of(model).half_widths["m"] >= 1).all()


@pytest.mark.parametrize("statistic", STATISTICS)
def test_gradients_under_every_statistic(statistic):
    bins = {"m": np.linspace(80, 102, 12)}
    model = model_of(peak(4000, 5), bins, peak(1000, 6), statistic=statistic, weight="0.25")
    check_derivatives(model, {"k": 1.003, "s": 1.1})


def test_a_position_that_is_not_a_number_makes_the_cost_infinite():
    parameters, moved = {"s": bf.Parameter(1)}, {"m": "t + sqrt(s) * (m - t)"}
    assert (
        model_of(peak(500, 1), {"m": [85, 91, 97]}, parameters=parameters, observables=moved).cost({"s": -1})
        == INF
    )


def test_an_event_that_loses_its_position_gets_a_note():
    events = {"x": np.r_[1, np.random.default_rng(1).uniform(3, 12, 2000)]}
    options = {"parameters": {"d": bf.Parameter(0)}, "observables": {"x": "sqrt(x * x - d)"}}
    built = built_of(model_of(events, {"x": [5, 7, 9]}, weight="100", **options))
    assert "NaN for 1 event at d = " in " ".join(moving_notes(built, np.array([0.999])))
    assert "NaN" not in " ".join(moving_notes(built, np.array([-20.0])))


def test_an_observable_without_parameters_is_binned_as_it_is():
    events, edges = peak(500, 1), [85, 91, 97]
    model = model_of(
        events, {"m": edges}, parameters={"s": PARAMETERS["s"]}, weight="s", observables={"m": "t + 1"}
    )
    assert predicted(model, {})[0] == pytest.approx(np.histogram(events["t"] + 1, edges)[0])


def test_a_fit_finds_scale_and_resolution_and_its_toys_run():
    data = peak(5000, 7, resolution=4.8)
    model = model_of(
        peak(20_000, 8), {"m": np.linspace(77, 105, 15)}, {"m": 1.02 * data["m"]}, statistic="median"
    )
    best = bf.fit(model)
    assert best.valid and not notes_of(model)
    for name, truth in {"k": 1.02, "s": 1.2}.items():
        assert abs(best.values[name] - truth) < 1.5 * (
            best.intervals[name].upper - best.intervals[name].lower
        )
    fold, rng = fold_of(model), np.random.default_rng(9)
    toys = np.array([fold.resampled(rng)(np.ones(2))[0, 0] for _ in range(60)])
    sumw, sumw2 = fold(np.ones(2))[0]
    assert np.abs((toys.mean(axis=0) - sumw) / np.sqrt(sumw2 / 60)).max() < 4
    assert np.mean(toys.var(axis=0, ddof=1) / sumw2) == pytest.approx(
        fold.variance_shares(np.arange(14))[0], 0.2
    )


def test_the_tested_variance_is_that_of_each_group_of_bins():
    edges, x = [0, 1, 2, 2.5, 5, 6], np.arange(-3, 9, 0.001)
    parameters = {"a": bf.Parameter(0)}
    model = model_of(
        {"x": x}, {"x": edges, "y": [0, 1]}, parameters=parameters, observables={"x": "x + a", "y": "0.5"}
    )
    built, fold = built_of(model), fold_of(model)
    f = shares(x, edges, fold.half_widths["x"])
    tested = as_tested(built, built.space.start).channels["main"].predicted(built.space.start)
    assert tested == pytest.approx(np.array([f.sum(axis=0), (f * f).sum(axis=0)]), 1e-6)
    merged = f[:, 1:4].sum(axis=1)
    assert fold.variance_shares(np.array([0, 1, 1, 1, 2]))[1:4] == pytest.approx(
        merged @ merged / merged.sum(), 1e-6
    )


def test_fine_bins_get_a_wider_kernel():
    widths = fold_of(model_of(peak(20_000, 1), {"m": np.linspace(83, 99, 65)})).half_widths["m"]
    assert (widths >= 1).all() and (widths <= 3).all()


def test_an_amplitude_that_starts_at_zero_does_not_hide_its_peak():
    events, edges = peak(20_000, 1), {"m": np.linspace(77, 105, 15)}
    hidden, seen = (
        model_of(
            events, edges, bf.Binned(np.zeros(14)), PARAMETERS | {"mu": bf.Parameter(start)}, weight="mu"
        )
        for start in (0, 1)
    )
    assert fold_of(hidden).half_widths["m"] == pytest.approx(fold_of(seen).half_widths["m"])


@pytest.mark.parametrize("inside", [0, 1])
def test_a_sample_with_next_to_no_events(inside):
    events = {"x": [0.5, 0.5], "y": [0.5 if inside else 7, 7]}
    samples = {
        "few": bf.Simulation(events, observables={"x": "x + a"}),
        "flat": bf.Template(bf.Binned([[9.0], [9.0]], 0)),
    }
    channel = bf.Channel(data=bf.Binned([[10], [9]]), bins={"x": [0, 1, 2], "y": [0, 1]}, samples=samples)
    model = bf.Model(channel, parameters={"a": bf.Parameter(0, constraint=(0, 0.1))}, statistic="poisson")
    assert predicted(model, {})[0].sum() == pytest.approx(18 + inside, abs=0.1)
    assert bf.fit(model).valid


@functools.cache
def falling(size, seed):
    return {"m": np.random.default_rng(seed).exponential(10, size)}


@pytest.mark.parametrize(
    ("low", "select", "noted"), [(5, None, False), (5, "m > 5", True), (5, "m > 2", False), (0, None, False)]
)
def test_a_simulation_that_ends_at_the_range_gets_a_note(low, select, noted):
    options = {"parameters": {"k": PARAMETERS["k"]}, "observables": {"m": "k * m"}, "weight": "0.1"}
    model = model_of(
        falling(50_000, 1), {"m": np.linspace(low, 35, 16)}, falling(5000, 2), select=select, **options
    )
    assert ("end abruptly at m = 5" in notes_of(model)) == noted
    assert noted or not notes_of(model)


def test_a_line_that_moves_into_wide_smoothing_gets_a_note():
    rng = np.random.default_rng(1)
    events = {"m": np.r_[rng.uniform(-20, 30, 50_000), rng.normal(2.5, 0.05, 5000)]}
    parameters = {"a": bf.Parameter(0)}
    model = model_of(events, {"m": np.arange(11)}, events, parameters=parameters, observables={"m": "m + a"})
    (note,) = moving_notes(built_of(model), np.array([4.7]))
    assert "smoothing the moving events adds" in note


def test_noise_that_passes_for_information_gets_a_note():
    flat = {"m": np.random.default_rng(1).uniform(-5, 25, 6000)}
    options = {"parameters": {"a": bf.Parameter(0)}, "observables": {"m": "m + a"}}
    assert "about 'a' is noise" in notes_of(model_of(flat, {"m": np.arange(21)}, flat, **options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observables": {"mass": "k * s * m"}}, "'mass' is not one of the channel's"),
        ({"observables": {"m": "k * s * q"}}, "In the observable 'm': The name 'q' is not"),
        (
            {"observables": {"m": "k * s * log(m - 85)"}},
            "the observable 'm' is NaN or infinite for .* events",
        ),
        ({"weight": "sqrt(m - 85)"}, "the weight is NaN.*outside the bins count too"),
        ({"observables": ["k * m"]}, "observables maps"),
        ({"select": "k * m > 80"}, "give the sample observables"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(bf.InputError, match=message):
        model_of(peak(500, 1), {"m": [85, 91, 97]}, **options)
