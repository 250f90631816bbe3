"""Fits that use the Gauss–Newton matrix, and restart only some of their parameters."""

import json
import pickle

import numpy as np
import pytest
from scipy import optimize

import bayesfit as bf
from tests.frequentist.test_search_of_models import deviance, ends, noted, templates
from tests.measurements.search import exact

X = (np.arange(60) + 0.5) / 60
EFFECTS = 0.03 * np.cos(np.pi * np.arange(1, 41)[:, None] * X + np.arange(40)[:, None])
BACKGROUND = 400 * np.exp(-2 * X)


def with_nuisances(counts, signal, parameters, background=BACKGROUND):
    columns = {"x": X, "c": X} | {f"c{k}": column for k, column in enumerate(EFFECTS)}
    shifts = " + ".join(f"t[{k}] * c{k}" for k in range(len(EFFECTS)))
    samples = {
        "s": bf.Template(exact(np.ones(len(X))), scale=signal, per_bin=columns),
        "b": bf.Template(exact(background), scale=f"1 + {shifts}", per_bin=columns),
    }
    channel = bf.Channel(data=bf.Binned(counts), bins={"x": np.linspace(0, 1, 61)}, samples=samples)
    vector = bf.Parameter([0.0] * len(EFFECTS), constraint=(0, 1))
    return bf.Model(channel, parameters={"t": vector, **parameters}, statistic="poisson")


@pytest.fixture(scope="module")
def slope():
    counts = np.random.default_rng(0).poisson(BACKGROUND + 40 * X)
    return counts, with_nuisances(counts, "mu * c", {"mu": bf.Parameter(1)})


def test_minimum_intervals_and_covariance_against_scipy(slope):
    counts, model = slope
    best = bf.fit(model, intervals=["mu", "t[3]"])
    design = np.vstack([BACKGROUND * EFFECTS, X])

    def cost(p):
        expected = BACKGROUND + p @ design
        return deviance(counts, expected) + p[:-1] @ p[:-1], 2 * design @ (
            1 - counts / expected
        ) + 2 * np.append(p[:-1], 0)

    def lowest(index=0, value=None):
        bounds = [(value, value) if j == index else (None, None) for j in range(41)]
        return optimize.minimize(cost, np.zeros(41), jac=True, bounds=bounds, tol=1e-13).fun

    assert (best.valid, best.intervals["mu"].method) == (True, "minos")
    assert best.statistic == pytest.approx(lowest(), abs=1e-6)
    for name, index in (("mu", 40), ("t[3]", 3)):
        assert [lowest(index, end) - best.statistic for end in ends(best, name)] == pytest.approx(
            [1, 1], abs=2e-3
        )
    expected = BACKGROUND + np.array(list(best.values.values())) @ design
    precision = design * counts / expected**2 @ design.T + np.diag([1.0] * 40 + [0])
    assert best.covariance.to_numpy() == pytest.approx(np.linalg.inv(precision), rel=1e-3, abs=1e-4)


def test_the_minuit_object_has_the_whole_covariance_and_can_be_used_further(slope):
    best = bf.fit(slope[1], intervals=False)
    minuit = pickle.loads(pickle.dumps(best.minuit))
    assert np.array(minuit.errors) ** 2 == pytest.approx(np.diag(best.covariance), rel=1e-3)
    minuit.fixto("mu", 3000).migrad().hesse()
    shifts = BACKGROUND * EFFECTS
    expected = BACKGROUND + np.array(minuit.values)[:-1] @ shifts + 3000 * X
    precision = shifts * slope[0] / expected**2 @ shifts.T + np.eye(40)
    assert np.array(minuit.errors)[:-1] == pytest.approx(np.diag(np.linalg.inv(precision)) ** 0.5, rel=0.02)


def test_one_sided_variations_end_on_their_best_sides():
    """Each bin has an excess, which its parameter explains more cheaply on the side that starts out flatter."""
    samples, bins = {}, np.eye(20)
    for k, own in enumerate(bins):
        knots = {-2: 125, -1: 112, 1: 106, 2: 190}
        variation = bf.Variation(at={knot: exact(value * own) for knot, value in knots.items()})
        samples[f"s{k}"] = bf.Template(exact(100 * own), systematics={f"t{k}": variation})
    channel = bf.Channel(data=bf.Binned([160] * 20), bins={"x": range(21)}, samples=samples)
    model = bf.Model(channel, parameters={}, statistic="poisson")
    lowest = min(model.cost(dict.fromkeys(model.parameters, t)) for t in np.linspace(-4, 4, 801))
    assert bf.fit(model, intervals=False).statistic == pytest.approx(lowest, abs=0.02)


def test_the_table_puts_the_unconstrained_first_and_sums_up_the_rest(slope):
    best = bf.fit(slope[1], intervals=["t"])
    assert list(best.intervals) == [f"t[{k}]" for k in range(40)]
    lines = repr(best).splitlines()
    assert lines[3].startswith("mu")
    assert "Not listed: 30 constrained parameters" in repr(best)
    assert len(json.loads(best.to_json())["intervals"]) == 40


@pytest.mark.parametrize(
    "position", [bf.Parameter(0.2, bounds=(0, 1)), bf.Parameter(0.2, constraint=(0.4, 0.2))]
)
def test_a_peak_is_still_searched_for(position):
    counts = np.random.default_rng(1).poisson(BACKGROUND + 150 * np.exp(-0.5 * ((X - 0.77) / 0.012) ** 2))
    parameters = {"mu": bf.Parameter(0, bounds=(0, 1000)), "m": position}
    best = bf.fit(
        with_nuisances(counts, "mu * exp(-0.5 * ((c - m) / 0.012)**2)", parameters), intervals=["m"]
    )
    assert (best.valid, best.values["m"]) == (True, pytest.approx(0.77, abs=0.005))


def test_a_wall_is_still_followed():
    background = BACKGROUND / 100
    counts = np.random.default_rng(2).poisson(background * (X < 0.8))
    model = with_nuisances(counts, "mu * c**4", {"mu": bf.Parameter(1)}, background)
    best, design = bf.fit(model, intervals=["mu"]), np.vstack([background * EFFECTS, X**4])
    peer = optimize.minimize(
        lambda p: deviance(counts, background + p @ design) + p[:-1] @ p[:-1],
        np.zeros(41),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda p: background + p @ design},
        tol=1e-10,
    )
    assert (best.valid, noted(best, "wall")) == (True, True)
    assert best.statistic == pytest.approx(peer.fun, abs=1e-5)


def test_many_parameters_at_their_bounds_get_one_note():
    shapes = {f"s{k}": (np.eye(20)[k], f"mu{k}") for k in range(20)}
    parameters = {f"mu{k}": bf.Parameter(1, bounds=(0, 100)) for k in range(20)}
    best = bf.fit(templates([8, 14] * 10, parameters, b=([10] * 20, "1"), **shapes))
    assert list(best.values.values()) == pytest.approx([0, 4] * 10, abs=1e-3)
    assert (best.valid, sum("bound" in note for note in best.notes)) == (True, 1)


def test_a_fit_of_asimov_data_is_marked_as_expected(slope, tmp_path):
    model = slope[1].asimov({"mu": 30})
    best, region = bf.fit(model, intervals=["mu"]), bf.scan(model, "mu", points=5)
    best.save(tmp_path / "fit.json")
    assert (best.values["mu"], best.p_value) == (pytest.approx(30, abs=1e-3), None)
    for result in (best, region, bf.FitResult.load(tmp_path / "fit.json")):
        assert (result.expected, repr(result).startswith("Expected"), "p-value" in repr(result)) == (
            True,
            True,
            False,
        )


@pytest.mark.parametrize("count", [12, 30])
def test_every_one_of_many_signs_is_resolved(count):
    """One bin measures each parameter's square precisely, and another its sign weakly."""
    truth, bins = np.random.default_rng(0).choice([-1.0, 1.0], count), np.eye(2 * count)
    shapes = {f"square{k}": (400 * bins[k], f"v{k}**2") for k in range(count)}
    shapes |= {f"sign{k}": (bins[count + k], f"90 + 8 * v{k}") for k in range(count)}
    parameters = {f"v{k}": bf.Parameter(1, bounds=(-3, 3)) for k in range(count)}
    model = templates([*[410] * count, *(100 + 8 * truth)], parameters, b=([10] * 2 * count, "1"), **shapes)
    best = bf.fit(model, intervals=False)
    assert (best.valid, list(best.values.values())) == (True, pytest.approx(truth, abs=1e-3))
