"""Fits of the paper's examples, checked by a minimiser that shares nothing with the library's."""

import functools

import numpy as np
from scipy import optimize

import bayesfit as bf
from tests.measurements.common import many

EXAMPLES = {"Example 1": functools.partial(bf.examples.example1, bins=5), "Example 2": bf.examples.example2}


def _simplex(cost, start, bounds, size):
    """Nelder–Mead, started afresh until it no longer gains."""
    x, value, (low, high) = np.array(start), np.inf, bounds.T
    for _ in range(5):
        steps = size * (high - low) * np.where(x < (low + high) / 2, 1, -1)
        options = {"initial_simplex": np.vstack([x, x + np.diag(steps)]), "xatol": 1e-3, "fatol": 1e-4}
        found = optimize.minimize(cost, x, method="Nelder-Mead", bounds=bounds, options=options)
        x, before, value, size = found.x, value, found.fun, 0.01
        if value > before - 1e-3:
            break
    return value


def _minimum(model, held, rng, restarts, near=None):
    """The lowest of restarts across the bounds, and of one from the best node of a grid."""
    names = [name for name in model.parameters if name not in held]
    if not names:
        return model.cost(held)
    bounds = np.array([model.parameters[name].bounds for name in names])

    def cost(x):
        return min(model.cost({**held, **dict(zip(names, x.tolist(), strict=True))}), 1e12)

    found = [_simplex(cost, x, bounds, 0.1) for x in rng.uniform(*bounds.T, (restarts, len(names)))]
    if near:
        centre = np.array([near[name] for name in names])
        cloud = (centre + 0.05 * np.ptp(bounds, axis=1) * rng.normal(size=(300, len(names)))).clip(*bounds.T)
        found += [_simplex(cost, x, bounds, 0.01) for x in (centre, *sorted(cloud, key=cost)[:3])]
    return min(found)


def checked_fit(example, rng):
    model = EXAMPLES[example](seed=rng).model()
    best = bf.fit(model)
    rises = [
        _minimum(model, {name: end}, rng, 3, best.values) - best.statistic
        for name, interval in best.intervals.items()
        for end, at_bound in zip((interval.lower, interval.upper), interval.at_bound, strict=True)
        if not at_bound
    ]
    return {
        "complete": best.valid and list(best.intervals) == list(model.parameters),
        "lower_by": best.statistic - _minimum(model, {}, rng, 10),
        "worst_end": float(np.max(np.abs(np.subtract(rises, 1)), initial=0)),
        "minos": float(np.mean([interval.method == "minos" for interval in best.intervals.values()])),
        "second_minimum": bool(best.other_minima),
    }


def report(checkpoint):
    for example in EXAMPLES:
        rows = many(f"fits of {example}", functools.partial(checked_fit, example), 200, checkpoint)
        print(
            f"{example}: {rows['complete'].sum()} of {len(rows)} valid with every interval; "
            f"{(rows['lower_by'] <= 0.02).sum()} with no lower minimum; "
            f"{(rows['worst_end'] <= 0.05).sum()} with every end "
            f"at 1 ± 0.05; {rows['minos'].mean():.0%} of intervals by MINOS; "
            f"{rows['second_minimum'].sum()} with a second minimum"
        )


def _sampled(rng):
    model = bf.examples.example2(seed=rng).model()
    verdict = bf.verdict(bf.sample(model, seed=rng, cores=1, quiet=True, predictive=False))
    return {"r_hat": verdict.r_hat, "ess": verdict.ess_bulk, "divergences": verdict.divergences}


def report_nuts(checkpoint):
    rows = many("NUTS on Example 2", _sampled, 30, checkpoint)
    good = (rows["r_hat"] <= 1.01) & (rows["divergences"] == 0)
    print(f"Example 2: {good.sum()} of {len(rows)} runs with R̂ ≤ 1.01 and no divergence")
    print(rows.describe().round(3))
