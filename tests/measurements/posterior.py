"""The whole posterior and its evidence against quadrature, and the calibration of credible regions."""

import warnings

import numpy as np
from scipy import stats

import bayesfit as bf
from tests.bayesian.posteriors import CASES, Linear, case, sign
from tests.measurements.common import SEED, percent

SEEDS = range(1, 21)
NUISANCE_DRAWS = 4000


def quantiles(_checkpoint):
    for name in CASES:
        model, exact = case(name, NUISANCE_DRAWS)
        traces = (bf.sample(model, seed=seed, predictive=False, quiet=True) for seed in SEEDS)
        errors, good = np.transpose(
            [(exact.largest_error(trace), bf.verdict(trace).good) for trace in traces]
        )
        print(
            f"{name}: the largest error of a quantile is typically {np.median(errors):.3f}, at most {errors.max():.3f}; "
            f"{(errors <= 0.04).sum()} of {len(errors)} within 0.04; {good.sum():.0f} good verdicts, "
            f"{good[errors > 0.04].sum():.0f} of them for a miss",
            flush=True,
        )


def evidences(_checkpoint):
    cases = {name: case(name, NUISANCE_DRAWS) for name in CASES}
    known = {name: (model, exact.log_evidence) for name, (model, exact) in cases.items()}
    known["50 Gaussian parameters"] = Linear(50).model(), Linear(50).log_evidence()
    for name, (model, exact) in known.items():
        found = [bf.evidence(model, seed=seed) for seed in SEEDS]
        gaps, errors = np.array([one.log - exact for one in found]), np.array([one.error for one in found])
        spread, stated = gaps.std(ddof=1), np.sqrt(np.mean(errors**2))
        print(
            f"{name}: off by {gaps.mean():+.4f} on average, at most {np.abs(gaps).max():.4f}; spread {spread:.4f}, "
            f"stated error {stated:.4f}, ratio {spread / stated:.2f}; {sum(one.valid for one in found)} valid",
            flush=True,
        )


def ranks(checkpoint):
    """Simulation-based calibration where the data leave a parameter's sign open."""
    study = bf.calibrate(sign(), toys=500, values="prior", sample=True, seed=SEED, checkpoint=checkpoint)
    toys = study.toys.dropna(subset="a_rank")
    counts = np.histogram(toys["a_rank"], 10, (0, 1))[0]
    print(
        f"{len(toys)} toys, {np.mean([len(own) > 1 for own in toys['a_credible_segments']]):.0%} with a region in "
        f"pieces; ranks by decile {counts.tolist()}; p-value of uniformity {stats.chisquare(counts).pvalue:.2f} (χ²), "
        f"{stats.kstest(toys['a_rank'], 'uniform').pvalue:.2f} (Kolmogorov)"
    )


def _covered(toys, column, truth):
    return percent([any(lower <= truth <= upper for lower, upper in own) for own in toys[column]])


def example2(checkpoint):
    """The coverage of whole sets of both kinds, and what the simulation's size and the statistic do to it."""
    settings = {
        "as in the paper": ({}, {}),
        "with marginal=True": ({}, {"marginal": True}),
        "with ten times the simulation": ({"n_simulated": 200_000}, {}),
    }
    for name, (sizes, options) in settings.items():
        example = bf.examples.example2(seed=SEED, **sizes)
        arguments = {
            "toys": 1000,
            "cl": (0.6827, 0.95),
            "sample": True,
            "seed": SEED,
            "checkpoint": checkpoint,
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            study = bf.calibrate(example.model(**options), values=example.truth, **arguments)
        toys = study.toys[study.toys["valid"]]
        print(f"Example 2, {name}: {study.failed} failed")
        for key, truth in example.truth.items():
            columns = [f"{key}_{kind}segments{level}" for kind in ("", "credible_") for level in ("", "_95")]
            print(
                f"  {key}: bias {study.bias[key]:+.3f}, spread {toys[f'{key}_estimate'].std():.3f}; profile and "
                f"credible at 68.3% and 95%: {', '.join(_covered(toys, column, truth) for column in columns)}",
                flush=True,
            )


STUDIES = {"quantiles": quantiles, "evidence": evidences, "ranks": ranks, "example2": example2}
