"""Empty, thin, negative and exact bins; merging; parameters that cannot be measured."""

import numpy as np
import pytest
from scipy import ndimage

import bayesfit as bf
from bayesfit.model import built_of

A = {"a": 0.8}
WIDE = {"x": [0, 0.3, 0.6, 2, 3]}


def templates(counts, *histograms, scales=("1", "1"), parameters=None, statistic="median", **options):
    data = counts if isinstance(counts, bf.Binned) else bf.Binned(counts)
    samples = {f"s{i}": bf.Template(bf.Binned(*h), scale=scales[i]) for i, h in enumerate(histograms)}
    bins = {name: np.arange(size + 1) for name, size in zip("xyz", data.values.shape, strict=False)}
    channel = bf.Channel(data=data, bins=bins, samples=samples, **options)
    return bf.Model(channel, parameters=parameters or {}, statistic=statistic)


def notes(model):
    return " ".join(model.notes)


def test_a_bin_empty_in_both_is_left_out(build):
    model, without = build(bins=WIDE), build(bins={"x": WIDE["x"][:-1]})
    assert (model.cost(A), model.ndof) == (pytest.approx(without.cost(A)), without.ndof)
    assert "1 bin empty in both data and simulation" in notes(model)


def test_data_without_simulation_is_never_dropped(build):
    with pytest.raises(
        bf.InputError, match=r"bin 3 \(x in \[2, 3\)\) has data \(2\).*merge=True.*exclude.*more"
    ):
        build(bins=WIDE, data=bf.Binned([5, 6, 7, 2]))


def test_an_empty_data_bin_is_ordinary_and_all_data_in_one_bin_allowed(median):
    simulated = [30.0, 50, 20, 40]
    assert templates([9, 0, 5, 7], [simulated]).cost({}) == median([9, 0, 5, 7], simulated, simulated, 140)
    assert templates([0, 9, 0, 0], [simulated]).cost({}) == median([0, 9, 0, 0], simulated, simulated, 140)


def test_a_negative_share_is_not_clipped(median):
    w, minus = np.array([30.0, 50, 20, 40]), np.array([4.0, 9, 1, 16])
    model = templates([9, 12, 5, 7], [w], [minus], scales=("1", "-0.5"))
    assert model.cost({}) == median([9, 12, 5, 7], w - minus / 2, w + minus / 4, 170)


def test_an_exact_prediction_needs_pearson_or_poisson():
    exact = [10.0, 20, 30], [0, 0, 0]
    for statistic in ("median", "all-bins"):
        with pytest.raises(bf.InputError, match=r"is exact.*'pearson' or 'poisson'"):
            templates([12, 18, 30], exact, statistic=statistic)
    assert templates([12, 18, 30], exact, statistic="pearson").cost({}) == pytest.approx(4 / 10 + 4 / 20)
    deviance = 2 * (12 * np.log(1.2) + 18 * np.log(0.9))
    assert templates([12, 18, 30], exact, statistic="poisson").cost({}) == pytest.approx(deviance)


@pytest.mark.parametrize("fold", ["auto", "events"])
@pytest.mark.parametrize(
    ("weight", "a"),
    [("1 + a * t", -5), ("sqrt(a + t)", -0.5), ("exp(a * t)", 900), ("a * t", 0), ("1 + a * t", np.nan)],
)
def test_an_impossible_prediction_costs_infinity(weight, a, fold, build):
    model = build(weight=weight, fold=fold, parameters={"a": bf.Parameter(0.5, bounds=(0.1, 2))})
    assert (model.cost({"a": a}), model.gradient({"a": a})) == (np.inf, {"a": 0})


def test_an_impossible_start_names_bin_sample_and_values(build):
    more = {"flat": bf.Template(bf.Binned([1] * 6))}
    with pytest.raises(bf.InputError, match=r"\(a = -2\).*bin 3 \(x in \[0.5, 0.6667\)\).*'signal'") as error:
        build(parameters={"a": bf.Parameter(-2)}, more=more)
    assert "flat" not in str(error.value)


@pytest.mark.parametrize("weight", ["(kind > 5) * exp(a * t)", "(kind > 5) * a * t"])
@pytest.mark.parametrize("select", [None, "x > 1"])
def test_a_sample_may_contribute_nothing(weight, select, build, sim):
    model = build(more={"nothing": bf.Simulation(sim, weight=weight, select=select)}, statistic="pearson")
    assert model.cost(A) == pytest.approx(build(statistic="pearson").cost(A))
    assert ("lie outside the bins" in notes(model)) == bool(select)


def test_too_little_to_fit():
    with pytest.raises(bf.InputError, match="no data"):
        templates([0, 0, 0], [[5, 6, 7]])
    with pytest.raises(bf.InputError, match=r"2 usable bins.*at least 3"):
        templates([4, 5, 0], [[5, 6, 0]])


def test_without_degrees_of_freedom_the_fit_stands(build):
    best = bf.fit(build(bins={"x": [0, 0.3, 0.6, 1]}))
    assert (best.ndof, best.p_value) == (0, None)
    assert "no p-value" in " ".join(best.notes)


def test_three_channels_get_a_note_with_the_median(build):
    model = build()
    channels = dict.fromkeys("pqr", model.channels["main"])
    assert "p-value is too small" in notes(bf.Model(channels, parameters=model.parameters))
    assert bf.Model(channels, parameters=model.parameters, statistic="all-bins").notes == model.notes == []


@pytest.mark.parametrize(
    ("counts", "simulated", "doubt"),
    [
        ([0, 20, 20, 20, 20, 20], [11, 900, 900, 900, 900, 900], "1 bin with an expected count below 1"),
        ([4, 4, 9, 9], [40, 40, 90, 90], "2 of 4 bins with an expected count below 5"),
        ([90, 100, 100], [9, 10, 10], "1 bin with fewer than 10 effective simulated events"),
        (
            bf.Binned([90, 90, 90], [180, 180, 400]),
            [50] * 3,
            "1 bin with fewer than 25 effective data events",
        ),
    ],
)
def test_thin_bins_get_a_note(counts, simulated, doubt):
    assert f"doubtful: {doubt}." in notes(templates(counts, [simulated]))


def test_weighted_data_must_be_positive():
    for second in (-1, 0):
        with pytest.raises(bf.InputError, match=rf"sum to {second} in bin 1 .*wider bins.*Template"):
            templates(bf.Binned([5, second, 7], [9, 3, 9]), [[5, 6, 7]])


@pytest.mark.parametrize(
    ("weight", "scale", "ndof", "note"),
    [
        ("1 + a * t", "b", 3, "'b' is unmeasurable: it only scales a whole channel"),
        ("b * exp(a * t)", "1", 3, "statistic='poisson'"),
        ("1 + a * t + b * (kind > 5)", "1", 3, "'b' is unmeasurable: the cost does not depend on it"),
        ("b + a * t", "1", 3, "'a', 'b' are unmeasurable one by one"),
        ("1 + a * t**b", "1", 2, ""),
    ],
)
def test_unmeasurable_parameters_are_named(weight, scale, ndof, note, build):
    model = build(
        weight=weight, scale=scale, parameters=dict.fromkeys("ab", bf.Parameter(1, bounds=(0.1, 3)))
    )
    assert model.ndof == ndof
    assert note in notes(model) if note else not model.notes


def test_bins_are_half_open(build):
    events = {"x": [0, 1, 1, 2, 2, 2, 3, 3, -1], "t": [0] * 9, "w": [1] * 9}
    model = build(events, data=bf.Binned([1, 2, 3]), bins={"x": [0, 1, 2, 3]})
    assert model.predict(A)["main"].values.tolist() == [1, 2, 3]
    assert "2 events exactly on the top edge" in notes(model)


def test_a_table_of_bins_given_as_events_gets_a_note(build, edges):
    assert "BinnedTable" in notes(build(data={"x": edges[:-1] + 0.05, "count": [50, 60, 70, 80, 90, 99]}))


def test_merged_bins_cost_what_wider_bins_cost(check_gradient):
    options = {"scales": ("1", "a"), "parameters": {"a": bf.Parameter(1)}}
    merged = templates(
        [9, 7, 8, 1, 2, 3], [[40, 30, 50, 20, 0, 9]], [[5, 9, 1, 1, 0, 2]], merge=True, **options
    )
    wider = templates([9, 7, 8, 6], [[40, 30, 50, 29]], [[5, 9, 1, 3]], **options)
    assert (merged.cost(A), merged.ndof) == (pytest.approx(wider.cost(A)), wider.ndof)
    assert merged.predict(A)["main"].values.shape == (6,)
    check_gradient(merged, A)


@pytest.mark.parametrize("shape", [(60,), (9, 8), (5, 4, 6)])
def test_merging_depends_on_the_simulation_alone(shape):
    rng = np.random.default_rng(3)
    k = rng.poisson(rng.exponential(10, shape)) * 1.0
    models = [
        templates(rng.poisson(4, shape), [k * weight, k * weight**2], merge=20)
        for weight in (1, 0.1, 1e7 / 3)
    ]
    first, *others = (built_of(model).channels["main"].target.reshape(shape) for model in models)
    assert all(np.array_equal(first, other) for other in others)
    assert first.min() == 0
    for group in range(first.max() + 1):
        assert k[first == group].sum() >= 20
        assert ndimage.label(first == group)[1] == 1
    assert first.max() + 1 > k.sum() / 60


def test_merging_skips_excluded_bins():
    model = templates([9, 7, 8, 5, 2], [[40, 30, 50, 90, 3]], merge=True, exclude=[0, 0, 0, 1, 0])
    assert model.cost({}) == pytest.approx(templates([9, 7, 10], [[40, 30, 53]]).cost({}))
