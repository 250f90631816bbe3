"""Toys from a true generator, fitted through the public interface."""

import functools

import numpy as np
import pandas as pd

import bayesfit as bf
from bayesfit.studies.rates import rate
from bayesfit.studies.workers import Study, Workers

SEED = 1


def _row(function, seed, number):
    return function(np.random.default_rng([seed, number]))


def many(name, function, toys, checkpoint=None, executor=None):
    """A row from `function(rng)` for each toy. Every study gets the same random numbers."""
    with Workers(executor) as workers:
        study = Study(workers, SEED, checkpoint, name)
        return pd.DataFrame(study.run(functools.partial(_row, function), range(toys), name))


def fitted(make, rng, truth=1.0):
    """What a user would get for `a` from the model that `make(rng)` builds."""
    try:
        best = bf.fit(make(rng), intervals=["a"])
    except bf.InputError:
        return {"valid": False}
    if not best.valid:
        return {"valid": False}
    covered = best.intervals["a"].lower <= truth <= best.intervals["a"].upper
    return {"valid": True, "a": best.values["a"], "covered": bool(covered), "p": best.p_value}


def percent(outcomes):
    value, error = rate(np.asarray(outcomes, dtype=bool))
    return f"{100 * value:.1f} ± {100 * error:.1f}"


def summary(rows):
    good = rows[rows["valid"]]
    low, high = np.quantile(good["a"], [0.15865, 0.84135])
    return (
        f"size {percent(good['p'] < 0.05)} | coverage {percent(good['covered'])} | mean {good['a'].mean():.3f} | "
        f"spread {(high - low) / 2:.3f} | failed {len(rows) - len(good)} of {len(rows)}"
    )
