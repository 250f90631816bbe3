"""Moving events: bias, coverage and size for a scale and a resolution, in toys from the true generator.

Every toy has new data and a new simulation. Its intervals come from a spline through the cost on a grid around the
minimum: the profile's, and the highest-density one for flat priors. The first toys check that against `fit`.
"""

import functools

import numpy as np
from scipy.interpolate import RectBivariateSpline

import bayesfit as bf
from bayesfit.model import built_of
from bayesfit.model.problem import problem_of
from bayesfit.statistics.distribution import ONE_SIGMA, p_value
from tests.measurements.common import many, percent

TOYS, FITS = 1000, 20
# Away from the start values, so that the events have to move.
TRUTH = {"k": 1.004, "s": 1.1}
GRID, FINE = np.linspace(-4, 4, 9), np.linspace(-4, 4, 401)


def z_boson(rng, size, k=1.0, s=1.0):
    """A Breit–Wigner peak at 91 of width 2.5, under a resolution of 2."""
    true = 91 + 1.25 * rng.standard_cauchy(size)
    return {"m_true": true, "m": k * rng.normal(true, 2 * s)}


def pair(rng, size, k=1.0, s=1.0):
    """Two correlated Gaussian masses of width 2.5, each under a resolution of 3."""
    x, y = rng.multivariate_normal([91, 80], 2.5**2 * np.array([[1, 0.5], [0.5, 1]]), size).T
    return {"x_true": x, "y_true": y, "x": k * rng.normal(x, 3 * s), "y": k * rng.normal(y, 3 * s)}


CASES = {
    "28 bins": (z_boson, {"m": np.linspace(77, 105, 29)}, 5000, 20_000),
    "14 bins": (z_boson, {"m": np.linspace(77, 105, 15)}, 10_000, 10_000),
    "6 × 6 bins": (
        pair,
        {"x": [84, 87, 89, 91, 93, 95, 98], "y": [-np.inf, 76, 78, 80, 82, 84, np.inf]},
        5000,
        10_000,
    ),
    "112 bins": (z_boson, {"m": np.linspace(84, 98, 113)}, 5000, 10_000),
}


def experiment(case, rng):
    generate, bins, measured, simulated = CASES[case]
    observables = {name: f"k * ({name}_true + s * ({name} - {name}_true))" for name in bins}
    sample = bf.Simulation(generate(rng, simulated), observables=observables)
    return bf.Model(
        bf.Channel(data=generate(rng, measured, **TRUTH), bins=bins, samples={"peak": sample}),
        parameters={"k": bf.Parameter(1, bounds=(0.98, 1.02)), "s": bf.Parameter(1, bounds=(0.7, 1.5))},
    )


def surveyed(model):
    """The minimum, the errors, and the cost around it on the fine grid, in units of those errors."""
    built = built_of(model)
    start = built.space.start
    best = problem_of(built).descend(start, 2 * np.linalg.inv(built.gauss_newton(start)), 1e-4)
    sigmas = np.sqrt(np.diag(2 * np.linalg.inv(built.gauss_newton(best.x))))
    ks, ss = best.x[:, None] + sigmas[:, None] * GRID
    costs = [[built.evaluate(np.array([k, s]))[0] for s in ss] for k in ks]
    return best, sigmas, RectBivariateSpline(GRID, GRID, costs)(FINE, FINE) - best.value


def outcome(case, rng):
    model = experiment(case, rng)
    best, sigmas, surface = surveyed(model)
    row = {
        "p": p_value(built_of(model).tested(best.x), model.ndof),
        "p_of_cost": p_value(best.value, model.ndof),
    }
    for axis, (name, truth) in enumerate(TRUTH.items()):
        place = (truth - best.x[axis]) / sigmas[axis]
        profile, density = surface.min(axis=1 - axis), np.exp(-surface / 2).sum(axis=1 - axis)
        denser = density[density > np.interp(place, FINE, density)].sum() / density.sum()
        row[name] = best.x[axis]
        row[f"{name}_profile"] = bool(np.interp(place, FINE, profile) - profile.min() < 1)
        row[f"{name}_credible"] = bool(denser < ONE_SIGMA)
    return row


def against_fit(case, rng):
    """How far the ends of `fit`'s intervals lie from the grid's, and whether it has a note on the sample."""
    model = experiment(case, rng)
    (best, sigmas, surface), fit, distances = surveyed(model), bf.fit(model), []
    for axis, name in enumerate(TRUTH):
        profile, interval = surface.min(axis=1 - axis), fit.intervals[name]
        ends = (np.array([interval.lower, interval.upper]) - best.x[axis]) / sigmas[axis]
        distances.append(np.abs(FINE[profile < profile.min() + 1][[0, -1]] - ends).max())
    return {
        "distance": max(distances),
        "noted": not fit.valid or any("In sample" in note for note in fit.notes),
    }


def report(checkpoint, executor=None):
    for case in CASES:
        rows = many(f"moving, {case}", functools.partial(outcome, case), TOYS, checkpoint, executor)
        print(
            f"{case}: size {percent(rows['p'] < 0.05)}; of the cost itself {percent(rows['p_of_cost'] < 0.05)}"
        )
        for name, truth in TRUTH.items():
            print(
                f"  {name}: bias {(rows[name].mean() - truth) / rows[name].std():+.2f}σ | coverage "
                f"{percent(rows[f'{name}_profile'])} (profile), {percent(rows[f'{name}_credible'])} (credible)"
            )
        fits = many(f"moving fits, {case}", functools.partial(against_fit, case), FITS, checkpoint, executor)
        print(
            f"  {FITS} whole fits: ends within {fits['distance'].max():.2f}σ of the grid's, "
            f"{fits['noted'].sum()} invalid or with a note on the sample",
            flush=True,
        )
