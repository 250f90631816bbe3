"""Impacts and the breakdown, against the closed forms of a linear model."""

import numpy as np
import pytest

import bayesfit as bf
from tests.studies.counting import exact, experiment

RNG = np.random.default_rng(5)
X = np.linspace(0.05, 0.95, 10)
BASE = np.full(10, 1e6)
# The prediction's derivatives by mu, JET_a, JET_b, flux[0], flux[1] and the unconstrained k.
SLOPES = 1e3 * np.array(
    [np.exp(-((X - 0.5) ** 2) / 0.03), X, X**2, np.sin(3 * X), np.cos(5 * X) + 1, (1 - X) ** 3]
)
NAMES = ["mu", "JET_a", "JET_b", "flux[0]", "flux[1]", "k"]
FLUX = np.array([[1.0, 0.3], [0.3, 0.5]])
DETECTOR = 4e5 * np.exp(-np.abs(X[:, None] - X) / 0.3)
COUNTS = np.rint(BASE + np.array([3, 0.5, -1, 0, 1, 2]) @ SLOPES + 1e3 * RNG.normal(size=10))
SIMULATION = np.full(10, 5e5)


def linear(statistic="gaussian", bounds=(-50, 50), counts=COUNTS):
    samples = {
        f"s{i}": bf.Template(exact(row), scale=name)
        for i, (name, row) in enumerate(zip(NAMES, SLOPES, strict=True))
    }
    samples["base"] = bf.Template(bf.Binned(BASE, SIMULATION))
    channel = bf.Channel(data=bf.Binned(counts), bins={"x": np.linspace(0, 1, 11)}, samples=samples)
    parameters = {
        "mu": bf.Parameter(bounds[1] / 10, bounds=bounds),
        "JET_a": bf.Parameter(0, constraint=(0, 1)),
        "JET_b": bf.Parameter(0, constraint=(0.5, 2)),
        "flux": bf.Parameter([0.0, 0.0]),
        "k": bf.Parameter(1),
    }
    return bf.Model(
        channel,
        parameters=parameters,
        constraints={"beam": bf.Constraint(["flux"], mean=[0, 0], covariance=FLUX)},
        covariances={"detector": bf.Covariance(DETECTOR, over=["main"])},
        statistic=statistic,
    )


def closed_form():
    """The estimates, their covariance, and each source's error of mu, by generalised least squares."""
    prior, weights = np.zeros((6, 6)), np.linalg.inv(np.diag(COUNTS + SIMULATION) + DETECTOR)
    prior[1, 1], prior[2, 2], prior[3:5, 3:5] = 1, 1 / 4, np.linalg.inv(FLUX)
    covariance = np.linalg.inv(SLOPES @ weights @ SLOPES.T + prior)
    estimates = covariance @ (SLOPES @ weights @ (COUNTS - BASE) + prior @ [0, 0, 0.5, 0, 0, 0])
    by_counts, by_means = covariance[0] @ SLOPES @ weights, covariance[0] @ prior
    variances = {
        "data": by_counts**2 @ COUNTS,
        "simulation": by_counts**2 @ SIMULATION,
        "detector": by_counts @ DETECTOR @ by_counts,
        "JET_a": by_means[1] ** 2,
        "JET_b": 4 * by_means[2] ** 2,
        "beam": by_means[3:5] @ FLUX @ by_means[3:5],
        "total": covariance[0, 0],
    }
    return estimates, covariance, {label: np.sqrt(x) for label, x in variances.items()}


@pytest.mark.parametrize("statistic", ["gaussian", "poisson", "effective"])
def test_the_breakdown_has_the_closed_form(statistic):
    table, errors = bf.breakdown(linear(statistic), "mu"), closed_form()[2]
    assert table["error"].to_dict() == pytest.approx(errors, rel=0.01)
    assert [*table.index[:2], table.index[-1]] == ["data", "simulation", "total"]
    assert table.attrs["notes"] == [] and "share of the variance" in repr(table)


@pytest.mark.parametrize("statistic", ["median", "all-bins", "pearson"])
def test_shape_statistics_give_the_error_of_a_free_normalisation(statistic):
    table = bf.breakdown(bf.examples.example1(seed=1, n_simulated=20_000).model(statistic=statistic), "a")[
        "error"
    ]
    assert table["simulation"] / table["data"] == pytest.approx(0.5, abs=0.03)
    best = bf.fit(bf.examples.example1(seed=1, n_simulated=20_000).model(statistic="all-bins"))
    assert table["total"] == pytest.approx(np.sqrt(best.covariance["a"]["a"]), rel=0.05)


def test_groups():
    model, errors = linear(), closed_form()[2]
    table = bf.breakdown(model, "mu", groups={"jets": "JET_*", "fluxes": ["flux"]})["error"]
    assert list(table.index) == ["data", "simulation", "jets", "fluxes", "other", "total"]
    expected = [np.hypot(errors["JET_a"], errors["JET_b"]), errors["beam"], errors["detector"]]
    assert list(table[2:5]) == pytest.approx(expected, rel=0.01)
    for groups, words in [
        ({"first": "flux[0]"}, "split the constraint 'beam'"),
        ({"jets": "JET_*", "a": "*_a"}, "count twice"),
        ({"jets": "JES*"}, "nothing matches"),
        ({"data": "JET_a"}, "cannot be called"),
        (["JET_a"], "maps labels"),
    ]:
        with pytest.raises(bf.InputError, match=words):
            bf.breakdown(model, "mu", groups=groups)


def test_impacts_and_pulls_have_the_closed_form():
    table, (estimates, covariance, _) = bf.impacts(linear(), "mu"), closed_form()
    errors, own = np.sqrt(covariance.diagonal()), table.loc[NAMES[1:]]
    assert own["up"].to_numpy() == pytest.approx((covariance[0] / errors)[1:], abs=0.01)
    assert own["down"].to_numpy() == pytest.approx(-(covariance[0] / errors)[1:], abs=0.01)
    widths = np.array([1, 2, *np.sqrt(FLUX.diagonal()), np.nan])
    assert own["pull"].to_numpy() == pytest.approx(
        (estimates[1:] - [0, 0.5, 0, 0, 0]) / widths, abs=0.01, nan_ok=True
    )
    assert own["width"].to_numpy() == pytest.approx(errors[1:] / widths, rel=0.01, nan_ok=True)
    assert table["up"].abs().is_monotonic_decreasing


def test_the_posterior_stands_beside_the_fit(peaks, peaks_trace):
    table = bf.impacts(peaks, "a2", trace=peaks_trace)
    draws = peaks_trace.posterior
    for name in ("a1", "a3"):
        own, other = draws[name].to_numpy().ravel(), draws["a2"].to_numpy().ravel()
        assert table["posterior_up"][name] == pytest.approx(np.polyfit(own, other, 1)[0] * own.std())
    with pytest.raises(bf.InputError, match="no draws of 'mu'"):
        bf.impacts(linear(), "mu", trace=peaks_trace)


@pytest.mark.parametrize("call", [bf.impacts, bf.breakdown])
def test_a_bound_is_lifted_or_the_call_is_refused(call):
    counts = np.rint(COUNTS - 8 * SLOPES[0])
    free, bounded = call(linear(counts=counts), "mu"), call(linear(bounds=(0, 50), counts=counts), "mu")
    assert bounded.to_numpy() == pytest.approx(free.to_numpy(), abs=2e-3, nan_ok=True)
    assert "bound is lifted" in bounded.attrs["notes"][0]
    with pytest.raises(bf.InputError, match="asimov"):
        call(experiment([0, 0], [1, 2], [3, 1], scale="b", b=bf.Parameter(1, constraint=(1, 0.1))), "s")


def test_a_model_without_other_parameters_has_an_empty_ranking(slope):
    table = bf.impacts(slope, "a")
    assert table.empty and "Impacts on a" in repr(table)


def test_the_ranking_of_atlas_region_c_is_cabinetrys(sbottom):
    from_cabinetry = {
        "JET_JER_EffectiveNP_3": (-0.6585, -0.3329),
        "JET_JER_EffectiveNP_1": (-0.4053, -0.5395),
        "JET_JER_EffectiveNP_2": (-0.5306, -0.4440),
        "JET_JER_EffectiveNP_7restTerm": (-0.5179, -0.3674),
        "staterror_SR_metsigST[3]": (-0.3981, 0.4970),
        "mu_z": (-0.4449, 0.3290),
        "mu_ttbar": (-0.3643, 0.2516),
        "JET_GroupedNP_2": (0.1575, -0.3293),
    }
    model = sbottom("C")
    table = bf.impacts(model, "mu_SIG")
    found = table.loc[list(from_cabinetry), ["up", "down"]].to_numpy()
    assert found == pytest.approx(np.array(list(from_cabinetry.values())), abs=0.01 * table.attrs["error"])
    parts = bf.breakdown(model, "mu_SIG")["error"]
    assert parts["simulation"] > 0.1 and not any(label.startswith("staterror") for label in parts.index)


@pytest.mark.parametrize("call", [bf.impacts, bf.breakdown])
def test_a_minimum_on_a_kink_makes_the_table_invalid(call):
    samples = {
        "signal": bf.Template(exact([10_000, 0]), scale="mu * (1 + 0.3 * k)"),
        "control": bf.Template(exact([50, 100]), scale="1 + where(k > 0, 0.1 * k, -0.05 * k)"),
    }
    channel = bf.Channel(data=bf.Binned([10_050, 90]), bins={"x": [0, 1, 2]}, samples=samples)
    parameters = {"mu": bf.Parameter(1, bounds=(0, 50)), "k": bf.Parameter(0.3, constraint=(0, 1))}
    table = call(bf.Model(channel, parameters=parameters, statistic="poisson"), "mu")
    assert not table.attrs["valid"] and "look for a kink" in table.notes[0]
