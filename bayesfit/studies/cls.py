"""The CLs test and its upper limit, observed and expected."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesfit import progress as bars
from bayesfit.display import percent
from bayesfit.errors import InputError, whole_number
from bayesfit.files import PathLike
from bayesfit.frequentist.scanning import require_measurable
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.statistics.distribution import threshold
from bayesfit.studies.cls_analysis import (
    CURVE_POINTS,
    LINES,
    Analysis,
    asymptotic_limits,
    first_guess,
    notes_on_pieces,
    toy_limits,
)
from bayesfit.studies.cls_curve import Curve
from bayesfit.studies.cls_result import CLs, UpperLimit
from bayesfit.studies.draws import draws_by_name
from bayesfit.studies.tables import fit_notes, for_user
from bayesfit.studies.workers import Where

_FEW_DRAWS = 5
_LOWEST_BAND = 0.02275
"""The probability of a deficit of 2σ or more."""
_CURVE_MARGIN = 1.2


def require_signal(built: BuiltModel, name: str) -> float:
    """The upper bound of a parameter that can be tested against zero."""
    require_measurable(built, name)
    low, high = built.parameters[name].bounds
    if not low <= 0 < high:
        raise InputError(
            f"CLs compares positive values of {name!r} with zero, but its bounds are ({low:g}, {high:g}). Let them "
            "start at 0, or use feldman_cousins."
        )
    return high


def cls(
    model: Model,
    values: Mapping[str, float],
    *,
    toys: int | None = None,
    seed: int | None = None,
    executor: Where = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> CLs:
    """Test one value of a signal's strength by CLs, which excludes nothing that the experiment cannot see.

    The statistic is q̃: the rise of the cost at the value, with all other parameters profiled, or 0 if the best
    fit lies above it. CLs is its p-value at the value, over its p-value at zero.

    Parameters
    ----------
    model
        The measurement.
    values
        One parameter and its value, such as `{"mu": 1}`.
    toys
        How many to draw at the value and at zero, each with the other parameters at their best fit there. If
        only counts vary and their outcomes are few, they are summed exactly. Without any, the asymptotic
        formulae are used, with Asimov data at the best fit for zero.
    seed, executor, checkpoint, progress
        As for `calibrate`.

    Returns
    -------
    CLs
        The observed value and the five expected ones.

    Raises
    ------
    InputError
        Unless the parameter is measurable, and its bounds hold zero and the value.

    References
    ----------
    A. L. Read, J. Phys. G 28 (2002) 2693. G. Cowan, K. Cranmer, E. Gross and O. Vitells, arXiv:1007.1727.

    Examples
    --------
    >>> import bayesfit as bf
    >>> bf.cls(bf.examples.example1(seed=1).model(), {"a": 2}).observed < 0.05
    True
    """
    built = built_of(model)
    if not hasattr(values, "keys") or len(values) != 1:
        raise InputError(f"cls tests one parameter's value, such as {{'mu': 1}}, not {values!r}.")
    (name,) = values.keys()
    bound = require_signal(built, name)
    value = built.named(built.vector(values, complete=False))[name]
    if not (0 <= value <= bound and math.isfinite(value)):
        raise InputError(f"The value {value:g} of {name!r} must lie between 0 and its bound {bound:g}.")
    toys = None if toys is None else whole_number(toys, "toys", 1)
    with bars.showing(progress):
        analysis = Analysis(built, name)
        if toys is None:
            found = analysis(value)
        else:
            with analysis.drawing(toys, seed, executor, checkpoint, value):
                found = analysis(value)
    observed, *expected = found.values.tolist()
    faults, notes = analysis.all_faults(observed, value), analysis.notes(value)
    if found.noisy and not found.values.all():
        notes.append("Where CLs is 0, no toy with signal lay as low. Use more toys to tell how small it is.")
    return CLs(
        name,
        value,
        observed,
        float(found.errors[0]),
        tuple(expected),
        found.clsb,
        found.clb,
        analysis.method,
        analysis.seed,
        built.is_asimov,
        not faults,
        for_user(built, faults + notes + fit_notes(model, analysis.built, analysis.data.landscape)),
    )


def upper_limit(
    model: Model,
    name: str,
    *,
    cl: float = 0.95,
    toys: int | None = None,
    seed: int | None = None,
    executor: Where = None,
    trace: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> UpperLimit:
    """The value of a signal's strength above which CLs is below 1 − `cl`, observed and expected.

    Parameters
    ----------
    model, name
        The measurement, and the parameter. Zero must mean no signal.
    cl
        The confidence level.
    toys
        As for `cls`, at each of about ten values.
    trace
        A trace of the same model, to set the credible limit beside the result. Like CLs, it leaves
        negative values out.
    seed, executor, checkpoint, progress
        As for `calibrate`.

    Returns
    -------
    UpperLimit
        The observed limit, the five expected ones, and the curve of CLs.

    Raises
    ------
    InputError
        Unless the parameter is measurable and its bounds hold zero, or if the toys are too few for the level.

    See Also
    --------
    cls : The test, with its references.
    feldman_cousins : Intervals and limits that cover exactly.

    Examples
    --------
    >>> import bayesfit as bf
    >>> limit = bf.upper_limit(bf.examples.example1(seed=1).model(), "a")
    >>> limit.expected[2] < 0.5 < limit.observed
    True
    """
    built = built_of(model)
    bound = require_signal(built, name)
    threshold(cl)
    if toys is not None:
        toys = whole_number(toys, f"At the level {percent(cl)}, toys", math.ceil(round(3 / (1 - cl), 6)))
    credible, on_the_trace = (None, []) if trace is None else _credible(built, trace, name, cl)
    with bars.showing(progress):
        analysis = Analysis(built, name)
        curve = Curve(analysis, 1 - cl, bound)
        limits = asymptotic_limits(analysis, curve)
        returns = notes_on_pieces(analysis, curve, name, cl)
        if toys is not None:
            with analysis.drawing(toys, seed, executor, checkpoint, ("limit", cl)):
                curve = Curve(analysis, 1 - cl, bound)
                limits = toy_limits(
                    analysis, curve, [x for x, _ in limits if x < math.inf] or [first_guess(analysis)]
                )
        finite = [x for x, _ in limits if x < math.inf]
        last = min(_CURVE_MARGIN * max(finite), bound) if len(finite) == len(limits) else max(curve.points)
        if not analysis.ratios or (not curve.noisy and analysis.ratios.sums_are_cheap):
            curve.add(np.linspace(0, last, CURVE_POINTS))
            curve.add(np.linspace(0, min(_CURVE_MARGIN * limits[-1][0], last), CURVE_POINTS))
    (observed, error), *expected = limits
    values, errors = zip(*sorted(expected), strict=True)
    faults = analysis.all_faults(observed, observed)
    notes = analysis.notes(min(finite, key=lambda x: abs(x - values[2]), default=last))
    notes += returns + on_the_trace
    if beyond := [line for line, x in zip(LINES, (observed, *values), strict=True) if x == math.inf]:
        where = f"{max(curve.points):.3g}"
        where += ", its bound." if bound in curve.points else "."
        where += " Widen the bounds." if bound in curve.points and not returns else ""
        lines = "all limits" if len(beyond) == len(LINES) else ", ".join(beyond)
        notes.append(f"Infinite: {lines}. CLs is above {1 - cl:.3g} at {name} = {where}")
    if curve.noisy and toys and toys * (1 - cl) * _LOWEST_BAND < 1:
        notes.append(f"The lowest expected limit needs at least {1 / ((1 - cl) * _LOWEST_BAND):,.0f} toys.")
    return UpperLimit(
        name,
        built.parameters[name].label or name,
        cl,
        observed,
        error,
        values,
        errors,
        credible,
        curve.frame(last),
        analysis.method,
        analysis.seed,
        built.is_asimov,
        not faults,
        for_user(built, faults + notes + fit_notes(model, analysis.built, analysis.data.landscape)),
    )


def _credible(built: BuiltModel, trace: Any, name: str, cl: float) -> tuple[float | None, list[str]]:
    draws = draws_by_name(built, trace)[name]
    allowed = draws[draws >= 0]
    if len(allowed) == len(draws):
        return float(np.quantile(draws, cl)), []
    if len(allowed) * (1 - cl) < _FEW_DRAWS:
        return None, [
            f"There is no credible limit: too few draws have {name} ≥ 0. Sample with a lower bound of 0."
        ]
    return float(np.quantile(allowed, cl)), [
        f"The credible limit is from the draws with {name} ≥ 0, as CLs is."
    ]
