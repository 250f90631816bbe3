"""Every mode gets its share, and the verdict says so only where that is true."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bayesfit as bf
from bayesfit.bayesian import sampling, survey
from bayesfit.bayesian.density import Density, bounded
from bayesfit.bayesian.drawing import draw
from bayesfit.bayesian.mixture import Gaussian, Mixture
from bayesfit.bayesian.modes import modes_of
from bayesfit.bayesian.nuts import Settings
from bayesfit.bayesian.priors import priors_of
from bayesfit.bayesian.repeated import ToySampler
from bayesfit.bayesian.warping import warped
from bayesfit.model import built_of
from bayesfit.model.problem import problem_of
from bayesfit.optimize.search import search
from tests.bayesian.posteriors import CASES, by_quadrature, case, narrow_width, wave
from tests.measurements.search import periodic

QUICK = {"tune": 200, "cores": 1, "seed": 1, "quiet": True, "predictive": False}
MODES = {"plateau": 2, "octant": 2, "three phases": 3, "periodic": 2, "octant with 30 nuisances": 2}


@pytest.mark.parametrize("name", CASES)
def test_against_quadrature(name):
    model, exact = case(name)
    trace = bf.sample(model, **QUICK)
    verdict = bf.verdict(trace)
    assert exact.largest_error(trace) < 0.04
    assert verdict.good
    assert len(verdict.modes) == MODES[name] if name in MODES else len(verdict.modes) > 1
    assert sum(mode.mass for mode in verdict.modes) == pytest.approx(1, abs=0.02)


@pytest.fixture(scope="module")
def octant():
    model, exact = case("octant")
    return model, np.interp(0.5, *exact.cumulative["s"]), bf.sample(model, **QUICK)


def test_the_verdict_lists_the_modes_with_their_masses(octant):
    _, lower_share, trace = octant
    verdict = bf.verdict(trace)
    upper, lower = verdict.modes
    assert abs(lower.mass - lower_share) < 4 * lower.error < 0.04
    assert lower.spans["s"][1] < 0.5 < upper.spans["s"][0]
    assert "has 2 modes" in verdict.headline
    assert f"{100 * lower.mass:.1f} ± " in repr(verdict)


def test_intervals_are_compared_piece_by_piece_and_the_modes_are_named(octant):
    model, _, trace = octant
    table = bf.compare_intervals(bf.fit(model, cl=0.95), trace)
    sets = table.attrs["segments"]["s"]
    assert len(sets["credible"]) == 2
    assert np.array(sets["credible"]) == pytest.approx(np.array(sets["minos"]), abs=0.015)
    assert tuple(table.loc["s", ["credible_lower", "credible_upper"]]) == sets["credible"][1]
    assert "\n  and" in repr(table)
    for kind in ("hdi", "eti"):
        assert "2 modes" in bf.compare_intervals(bf.fit(model, cl=0.3), trace, kind=kind).notes[0]


def test_the_warped_density_gives_exact_draws_with_a_poor_mixture():
    """Without any jumps, and with shares, centres and widths all wrong."""
    (model, exact), rng = case("octant"), np.random.default_rng(1)
    built = built_of(model)
    density = Density(built, priors_of(built), built.cost)
    good = survey.survey(density, modes_of(density.problem), rng)
    parts = [
        Gaussian(c.mean + 0.5 * c.root[0], f * c.root)
        for c, f in zip(good.modes.components, (1.6, 0.7), strict=True)
    ]
    poor = replace(good, mixture=Mixture(parts, np.array([0.3, 0.7])), mode_of=np.arange(2), efficiency=0)
    s = bounded(draw(density, poor, 2, Settings(4000, 200), rng).draws.points, density.priors.bounds)
    assert stats.kstest(s.ravel(), lambda x: np.interp(x, *exact.cumulative["s"])).statistic < 0.04

    cost, gradient = warped(density, poor.modes), np.empty(1)
    for z in (-1.0, 0.3):
        above, below = (cost(np.array([z + step]), gradient) for step in (1e-6, -1e-6))
        assert gradient[0] == pytest.approx((above - below) / 2e-6, rel=1e-3)


def test_a_mode_that_the_survey_missed_gives_a_bad_verdict(monkeypatch):
    def without_the_plateau(*arguments):
        found = survey.survey(*arguments)
        peak = min(found.modes.components, key=lambda component: component.root[0, 0])
        return replace(found, mixture=Mixture.of([(peak, 1.0)]), mode_of=np.zeros(1, int))

    monkeypatch.setattr(sampling, "survey", without_the_plateau)
    with pytest.warns(RuntimeWarning, match="where the chains did not go"):
        assert not bf.verdict(bf.sample(case("plateau")[0], **QUICK)).good


def test_many_aliases_of_a_phase_all_get_their_share():
    parameters = {"phi": bf.Parameter(1, bounds=(0, 2 * np.pi))}
    model = wave("1 + 0.3 * cos(12 * xt + 14 * phi)", {"phi": 0.2}, parameters, events=4000)
    trace = bf.sample(model, **QUICK)
    assert by_quadrature(model, phi=np.linspace(0, 2 * np.pi, 8001)).largest_error(trace) < 0.04
    assert len(bf.verdict(trace).modes) == 14


@pytest.mark.parametrize(("unit", "bounds"), [(1e-30, (-0.9, 10)), (1e30, (-0.9, 10)), (1, (-0.9, 1e25))])
def test_neither_a_unit_nor_a_far_bound_changes_the_posterior(slope_trace, unit, bounds):
    example = bf.examples.example1(seed=1)
    parameter = bf.Parameter(0.5 * unit, bounds=(bounds[0] * unit, bounds[1] * unit))
    # The Gaussian stands in for the data beyond 10, where the cost levels off and a flat prior would pile up.
    options = {"define": {"a": f"b / {unit!r}"}} if bounds[1] == 10 else {"define": {"a": "b"}}
    parameter = parameter if bounds[1] == 10 else replace(parameter, constraint=(1, 30))
    trace = bf.sample(example.model(parameters={"b": parameter}, **options), **QUICK)
    draws = trace.posterior["b"].to_numpy().ravel() / unit
    assert stats.ks_2samp(draws, slope_trace.posterior["a"].to_numpy().ravel()).statistic < 0.05


@pytest.mark.parametrize(
    ("formula", "bounds"), [("u + v", (-20, 20)), ("u * v", (0.1, 5)), ("u**2 + v**2", (-2, 2))]
)
def test_a_ridge_or_a_ring_is_one_mode(formula, bounds):
    parameters = {name: bf.Parameter(start, bounds=bounds) for name, start in (("u", 0.9), ("v", 0.2))}
    model = bf.examples.example1(seed=1).model(parameters=parameters, define={"a": formula})
    trace = bf.sample(model, **QUICK)
    exact = by_quadrature(model, u=np.linspace(*bounds, 101), v=np.linspace(*bounds, 601))
    assert exact.largest_error(trace) < 0.04
    assert (bf.verdict(trace).good, len(bf.verdict(trace).modes)) == (True, 1)


def test_a_staircase_is_sampled_without_long_trajectories():
    model = wave("1 + 0.5 * (xt > c)", {"c": 0.4}, {"c": bf.Parameter(0.5, bounds=(0, 1))}, events=4000)
    trace = bf.sample(model, **QUICK)
    assert by_quadrature(model, c=np.linspace(0, 1, 2001)).largest_error(trace) < 0.04
    assert trace.sample_stats["n_steps"].max() < 10


def test_a_toy_gets_its_whole_posterior():
    model, exact = case("plateau")
    built = built_of(model)
    (draws,), _ = ToySampler(built).draws(
        built, search(problem_of(built)), 2000, 200, np.random.default_rng(1)
    )
    assert stats.kstest(draws, lambda x: np.interp(x, *exact.cumulative["L"])).statistic < 0.04


def test_a_blind_mode_gets_no_share():
    model = narrow_width()
    trace = bf.sample(model, **QUICK)
    verdict, fitted = bf.verdict(trace), bf.fit(model)
    assert any("gets no share" in note for note in verdict.notes)
    assert verdict.good
    assert abs(float(trace.posterior["s"].median()) - fitted.values["s"]) < 0.05
    assert float(trace.posterior["s"].min()) > 0.1


def test_blind_draws_give_a_bad_verdict_and_the_marginal_term_mends_that():
    thin = {"n_simulated": 1500, "truth": 0.2}
    with pytest.warns(RuntimeWarning, match="the simulation is blind"):
        assert not bf.verdict(bf.sample(narrow_width(**thin), **QUICK)).good
    assert not any(
        "blind" in n for n in bf.verdict(bf.sample(narrow_width(**thin, marginal=True), **QUICK)).notes
    )


def counts_with(scale, counts, parameters):
    size = len(counts)
    per_bin = {"x": np.arange(size) + 0.5, "k": np.arange(size)}
    sample = bf.Template(bf.Binned(np.ones(size), 0), scale=scale, per_bin=per_bin)
    channel = bf.Channel(data=bf.Binned(counts), bins={"x": np.arange(size + 1)}, samples={"s": sample})
    return bf.Model(channel, parameters=parameters, statistic="poisson")


def signs(count):
    return counts_with("1 + 99 * a[k]**2", [100] * count, {"a": bf.Parameter([0.5] * count, bounds=(-2, 2))})


def test_ambiguities_that_multiply_are_all_found_or_the_verdict_is_bad():
    trace = bf.sample(signs(5), **QUICK)
    assert (bf.verdict(trace).good, len(bf.verdict(trace).modes)) == (True, 32)
    assert (trace.posterior["a"] > 0).mean(["chain", "draw"]).to_numpy() == pytest.approx(0.5, abs=0.03)
    with pytest.warns(RuntimeWarning, match="64 peaks or more"):
        assert not bf.verdict(bf.sample(signs(7), draws=100, chains=1, **QUICK)).good


def peaks_of(model, seed):
    built = built_of(model)
    density = Density(built, priors_of(built), built.cost)
    found = survey.survey(density, modes_of(density.problem), np.random.default_rng(seed))
    return bounded(np.array([mode.mean for mode in found.modes.components]), density.priors.bounds)


@pytest.mark.parametrize("seed", range(4))
def test_the_last_of_many_equal_peaks_is_found(seed):
    assert len(np.unique(peaks_of(signs(4), seed) > 0, axis=0)) == 16
    assert set(peaks_of(periodic(40, 1e4, 0)[0], seed)[:, 0].astype(int)) == set(range(40))


def test_periodic_peaks_under_an_envelope_get_their_shares():
    model, lowest = periodic(48, 1e4, 0.03)
    drawn = bf.sample(model, **QUICK).posterior["p"].to_numpy().ravel().astype(int)
    shares = np.exp(-lowest / 2) / np.exp(-lowest / 2).sum()  # the peaks are equally wide
    assert np.abs(np.cumsum(np.bincount(drawn, minlength=48) / len(drawn) - shares)).max() < 0.04


def test_a_prior_with_mass_beyond_floating_point_is_normalised_and_judged():
    parameters = {"a": bf.Parameter(1, prior="Gamma(0.001, 0.001)")}
    with pytest.warns(RuntimeWarning, match="cannot be sampled"):
        assert not bf.verdict(bf.sample(counts_with("2 + a", [7], parameters), **QUICK)).good
    model, grid = counts_with("2 + a", [60], parameters), np.linspace(10, 150, 1401)
    exact = np.exp([-model.cost({"a": a}) / 2 for a in grid]) @ stats.gamma.pdf(grid, 0.001, scale=1000) * 0.1
    found = bf.evidence(model, seed=1)
    assert (found.valid, found.log) == (True, pytest.approx(np.log(exact), abs=0.02))
