import pickle

import numpy as np
import pytest

import bayesfit as bf
from bayesfit.model import built_of
from bayesfit.prediction.pieces import pieces_of
from bayesfit.studies.toys import ToyGenerator
from tests.likelihood.oracle import check_derivatives, shift, spline, sums

EDGES = np.array([0, 0.1, 0.3, 0.6, 0.61, 1])
ALPHAS = [-2.7, -1, -0.4, 0, 0.5, 1, 1.3, 3.1]


def model_of(samples, parameters=None, **options):
    channel = bf.Channel(data=bf.Binned([900, 2100, 2800, 90, 4100]), bins={"x": EDGES}, samples=samples)
    return bf.Model(channel, parameters=parameters or {}, statistic="poisson", **options)


def predicted(model, values):
    found = model.predict(values)["main"]
    return np.array([found.values, found.variances])


@pytest.fixture(scope="module")
def events():
    rng, size = np.random.default_rng(1), 10_000
    table = {
        "x": rng.random(size),
        "t": rng.random(size),
        "k": rng.integers(0, 3, size),
        "j": rng.integers(0, 3, size),
    }
    some = rng.random(size) < 0.2
    return table | {f"f{i}": np.where(some, rng.uniform(0.8, 1.2, size), 1) for i in range(5)}


@pytest.mark.parametrize("weight", ["text", "function", "untraceable"])
def test_events_with_picked_elements_and_variations(events, weight):
    weights = {
        "text": "flux[k] * exp(slope * t * flux[2 - j]) * flux[0]",
        "function": lambda flux, k, j, slope, t: flux[k] * np.exp(slope * t * flux[2 - j]) * flux[0],
        "untraceable": lambda flux, k, j, slope, t: (
            flux[k.astype(int)] * np.exp(slope * t * flux[2 - j.astype(int)]) * flux[0]
        ),
    }
    systematics = {
        "two": bf.Variation("f0", "f1"),
        "many": bf.Variation(at={-2: "f2", -0.5: "f3", 1: "f4", 2: 1.1}),
        "slope": bf.Variation("1 + 0.1 * t"),
    }
    sample = bf.Simulation(events, weight=weights[weight], systematics=systematics)
    model = model_of({"s": sample}, {"flux": bf.Parameter([1, 1, 1]), "slope": bf.Parameter(0)})
    assert built_of(model).calls_python == (weight == "untraceable")
    assert model.parameters["many"].constraint == (0, 1) and model.parameters["slope"].constraint is None
    flux, (t, k, j), one = np.array([1.1, 0.9, 1.3]), (events[key] for key in "tkj"), np.ones(10_000)
    for alpha in ALPHAS:
        values = {"flux": flux, "slope": 0.1 * alpha, "two": alpha, "many": -alpha}
        w = flux[k] * np.exp(0.1 * alpha * t * flux[2 - j]) * flux[0] * (1 + 0.01 * alpha * t)
        w *= 1 + shift(alpha, events["f0"] - 1, events["f1"] - 1)
        w *= spline(-alpha, {-2: events["f2"], -0.5: events["f3"], 0: one, 1: events["f4"], 2: 1.1 * one})
        assert predicted(model, values) == pytest.approx(sums(events["x"], w, EDGES), rel=1e-11)
        check_derivatives(model, values)
    assert pickle.loads(pickle.dumps(model)).cost(values) == model.cost(values)


def test_a_factor_of_exactly_zero_keeps_its_slope(events):
    model = model_of({"s": bf.Simulation(events, systematics={"a": bf.Variation("1 + k / 2", "1 - k / 2")})})
    check_derivatives(model, {"a": -1})


def test_a_toys_events_keep_their_own_factors(events):
    varied = bf.Simulation(events, systematics={"a": bf.Variation("1 + t * (k == 1)")})
    written = bf.Simulation(events, weight="1 + a * t * (k == 1)")
    built = [built_of(model_of({"s": s}, {"a": bf.Parameter(0)}, fold="events")) for s in (varied, written)]
    first, second = (ToyGenerator(item, np.array([0.2])).toy(1, 0).evaluate([0.5]) for item in built)
    assert first[0] == pytest.approx(second[0], rel=1e-10)
    assert first[0] != pytest.approx(built[0].evaluate([0.5])[0], rel=1e-3)


def test_histograms_add_and_numbers_multiply():
    rng = np.random.default_rng(2)
    nominal = np.array([900.0, 2000, 3000, 100, 4000])
    up, down, far, other = nominal * rng.uniform(0.9, 1.1, (4, 5))
    systematics = {
        "a": bf.Variation(bf.Binned(up, 0), bf.Binned(down, 0)),
        "b": bf.Variation(at={-1: bf.Binned(other, 0), 2: bf.Binned(far, 0)}),
        "c": bf.Variation(1.1, 0.8),
        "d": bf.Variation(1.05),
        "e": bf.Variation(at={-1: 0.9, 1: 1.2}),
    }
    model = model_of({"t": bf.Template(bf.Binned(nominal, 2 * nominal), systematics=systematics)})
    for alpha in (a for a in ALPHAS if abs(a) >= 1 or a == 0):
        w = shift(alpha, up - nominal, down - nominal) + spline(alpha / 2, {-1: other, 0: nominal, 2: far})
        w = (
            w
            * (1.1**alpha if alpha > 0 else 0.8**-alpha)
            * 1.05**-alpha
            * spline(alpha, {-1: 0.9, 0: 1, 1: 1.2})
        )
        values = {"a": alpha, "b": alpha / 2, "c": alpha, "d": -alpha, "e": alpha}
        assert predicted(model, values) == pytest.approx(np.array([w, 2 * w**2 / nominal]), rel=1e-12)
    for alpha in ALPHAS:
        check_derivatives(model, dict.fromkeys("abcde", alpha))


@pytest.mark.parametrize("end", [-1, 1])
def test_a_numbers_polynomial_meets_the_power_in_value_slope_and_curvature(end):
    model = model_of({"t": bf.Template(bf.Binned(np.ones(5), 0), systematics={"a": bf.Variation(1.4, 0.5)})})
    gaps = [
        predicted(model, {"a": end * (1 - h)})[0, 0] - (1.4 if end > 0 else 0.5) ** (1 - h)
        for h in (2e-3, 1e-3)
    ]
    assert gaps[0] / gaps[1] == pytest.approx(8, rel=0.01)


def test_an_exact_simulation_has_no_variance_and_is_not_resampled(events):
    model = model_of(
        {"s": bf.Simulation(events, weight="exp(a * t)", exact=True)}, {"a": bf.Parameter(0, bounds=(-1, 1))}
    )
    w = sums(events["x"], np.exp(0.3 * events["t"]), EDGES)[0]
    assert predicted(model, {"a": 0.3}) == pytest.approx(np.array([w, 0 * w]), rel=1e-8)
    assert ToyGenerator(built_of(model), np.array([0.3])).discrete_means == pytest.approx(w)
    check_derivatives(model, {"a": 0.3})


def test_a_product_of_many_factors(events):
    rng = np.random.default_rng(3)
    columns, theta = rng.normal(0, 0.05, (40, 10_000)), rng.normal(size=40)
    table = {"x": events["x"], **{f"c{k}": row for k, row in enumerate(columns)}}
    weight = " * ".join(f"(1 + theta[{k}] * c{k})" for k in range(40))
    model = model_of(
        {"s": bf.Simulation(table, weight=weight)}, {"theta": bf.Parameter([0] * 40, constraint=(0, 1))}
    )
    expected = sums(events["x"], np.prod(1 + theta[:, None] * columns, axis=0), EDGES)
    assert predicted(model, {"theta": theta}) == pytest.approx(expected, rel=1e-12)
    assert built_of(model).nonlinear == ()
    check_derivatives(model, {"theta": theta})


@pytest.mark.parametrize(
    ("variation", "doubt"),
    [
        (bf.Variation("1 + 0.1 * x", "1 + 0.05 * x"), "One-sided"),
        (bf.Variation(1.05, 1.02), "One-sided"),
        (bf.Variation("5 * f0", "0.9"), "far larger"),
        (bf.Variation("f0"), "noise"),
        (bf.Variation("1 + 0.01 * x"), None),
        (bf.Variation("1 + 0.2 * t", "1 - 0.1 * t"), None),
    ],
)
def test_doubtful_variations_get_a_note(events, variation, doubt):
    channel = bf.Channel(
        data=events,
        bins={"x": np.linspace(0, 1, 31)},
        samples={"s": bf.Simulation(events, systematics={"a": variation})},
    )
    notes = bf.Model(channel, parameters={}, statistic="poisson").notes
    assert len(notes) == (doubt is not None)
    assert all(doubt in note and "'a' on main.s" in note for note in notes)


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        ("flux[k + 1]", "whole number from 0 to 2, but is 3"),
        ("flux[k / 2]", "but is 0.5"),
        ("flux[k - 1]", "but is -1"),
        ("flux[3]", "out of range"),
        ("flux[-1]", "out of range"),
        ("flux", "is a vector"),
        ("flux[flux[0]]", "must not depend on a parameter"),
        ("t[k] * flux[0]", "no vector parameter"),
    ],
)
def test_a_bad_index_is_refused(events, weight, message):
    with pytest.raises(bf.InputError, match=message):
        model_of({"s": bf.Simulation(events, weight=weight)}, {"flux": bf.Parameter([1, 1, 1])})


@pytest.mark.parametrize("zeros", [[], [7], [7, 120]])
def test_a_long_product_in_pieces_with_variations_over_several_batches(zeros):
    rng, size, count = np.random.default_rng(2), 40_000, 150
    x, t, k, c = rng.random(size), rng.random(size), rng.integers(0, 3, size), rng.normal(0, 0.05, size)
    c[: size // 2] = 0.5
    up = np.where(rng.random(size) < 0.3, 1.2, 1)
    factors = [f"(1 + theta[{j}] * c)" for j in range(count)]
    weight = " * ".join(["t", *factors[:100], "flux[k]", *factors[100:], "exp(theta[0] * t)"])
    systematics = {"some": bf.Variation("up"), "none": bf.Variation("1 + 0 * t")}
    sample = bf.Simulation({"x": x, "t": t, "k": k, "c": c, "up": up}, weight=weight, systematics=systematics)
    model = model_of({"s": sample}, {"theta": bf.Parameter([0] * count), "flux": bf.Parameter([1, 1, 1])})
    theta, flux = rng.normal(0, 0.1, count), np.array([1.1, 0.9, 1.3])
    theta[zeros] = -2  # which makes a factor exactly zero for half of the events
    values = {"theta": theta, "flux": flux, "some": 0.4, "none": 1}
    w = t * np.prod(1 + np.outer(theta, c), axis=0) * flux[k] * np.exp(theta[0] * t) * (1 + 0.4 * (up - 1))
    assert predicted(model, values) == pytest.approx(sums(x, w, EDGES), rel=1e-11)
    check_derivatives(model, values)
    assert len(pieces_of(built_of(model).samples[0].fold.weight.expression)) > 1


@pytest.mark.parametrize("count", [3, 12])
def test_few_and_many_varied_histograms(count):
    rng, nominal = np.random.default_rng(3), np.array([1000.0, 2000, 3000, 100, 4000])
    ups, downs = nominal * rng.normal(0, 0.02, (2, count, 5))
    systematics = {
        f"a{j}": bf.Variation(bf.Binned(nominal + ups[j], 0), bf.Binned(nominal + downs[j], 0))
        for j in range(count)
    }
    model = model_of({"s": bf.Template(bf.Binned(nominal), systematics=systematics)})
    values = dict(zip(systematics, np.resize(ALPHAS, count), strict=True))
    w = nominal + sum(
        shift(alpha, up, down) for alpha, up, down in zip(values.values(), ups, downs, strict=True)
    )
    assert predicted(model, values) == pytest.approx(np.array([w, w**2 / nominal]), rel=1e-12)
    check_derivatives(model, values)
