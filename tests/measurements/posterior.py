"""The whole posterior and its evidence against quadrature, and the calibration of credible regions."""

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
            f"{name}: a quantile's largest error is typically {np.median(errors):.3f}, at most {errors.max():.3f}; "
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


def _coverage(title, example, model, checkpoint, *, sample):
    arguments = {"toys": 1000, "cl": (0.6827, 0.95), "sample": sample, "seed": SEED, "checkpoint": checkpoint}
    study = bf.calibrate(model, values=example.truth, **arguments)
    toys = study.toys[study.toys["valid"]]
    print(f"Example 2, {title}: {study.failed} failed")
    for name, truth in example.truth.items():
        kinds = {"profile": "", "credible": "credible_"} if sample else {"profile": ""}
        covered = [
            f"{kind} {_covered(toys, f'{name}_{prefix}segments', truth)} and "
            f"{_covered(toys, f'{name}_{prefix}segments_95', truth)}"
            for kind, prefix in kinds.items()
        ]
        spread = toys[f"{name}_estimate"].std()
        print(
            f"  {name}: bias {study.bias[name]:+.3f}, spread {spread:.3f}; {'; '.join(covered)}", flush=True
        )


def example2(checkpoint):
    """The coverage of whole sets of both kinds, at 68.3% and 95%."""
    example = bf.examples.example2(seed=SEED)
    _coverage("as in the paper", example, example.model(), checkpoint, sample=True)


def example2_causes(checkpoint):
    """The profile's coverage without the simulation's error, and without the median's kinks."""
    example = bf.examples.example2(seed=SEED)
    sample = bf.Simulation(example.simulation, weight=example.weight, scale="n", exact=True)
    parameters = {**example.parameters, "n": bf.Parameter(0.3, bounds=(0, 10))}
    exact = bf.Model(example.channel(samples={"s": sample}), parameters=parameters, statistic="poisson")
    models = {
        "an exact simulation under poisson": exact,
        "all-bins": example.model(statistic="all-bins"),
    }
    for title, model in models.items():
        _coverage(title, example, model, checkpoint, sample=False)


STUDIES = {
    "quantiles": quantiles,
    "evidence": evidences,
    "ranks": ranks,
    "example2": example2,
    "example2-causes": example2_causes,
}
