"""A model's evidence, and the Bayes factor between two models."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesfit.display import Block, Displayed, Grid, rounded
from bayesfit.errors import InputError, listed
from bayesfit.model import BuiltModel, Model, built_of

if TYPE_CHECKING:
    from bayesfit.bayesian.bridge import Integral

_NAMED = 4
"""The most parameters whose priors' widths a note takes one by one."""
_IMPRECISE = 0.3
_T_MATTERS = 1.0
"""The difference of the marginal terms that moves a log Bayes factor by a half."""


@dataclass(frozen=True, repr=False)
class Evidence(Displayed):
    """A log evidence, or the log of a Bayes factor.

    Attributes
    ----------
    log, error
        The natural logarithm and its Monte Carlo error.
    notes
        What makes it invalid, if anything, and how it depends on the priors' widths.
    valid
        False if the sampling behind it cannot be trusted.
    seed
        Repeats the computation.
    ratio
        Whether it is a Bayes factor.
    expected
        Whether the data are Asimov data.
    """

    log: float
    error: float
    notes: list[str]
    valid: bool
    seed: int
    ratio: bool = False
    expected: bool = False

    def _blocks(self) -> list[Block]:
        what = "Bayes factor of the model over the null" if self.ratio else "Evidence, up to a constant"
        remarks = [f"seed {self.seed}", *(["expected, from Asimov data"] if self.expected else [])]
        header, row = (
            ["log", "error"],
            [rounded(self.log, self.error or 0.01), rounded(self.error, self.error)],
        )
        if self.ratio and math.isfinite(self.log):
            decades = self.log / math.log(10)
            header.append("odds")
            row.append(f"{10**decades:.2g}" if abs(decades) < 300 else f"1e{decades:.0f}")
        state = "" if self.valid else " NOT VALID"
        return [f"{what} ({', '.join(remarks)}):{state}", Grid(header, [row])]


def require_same_data(models: Mapping[str, BuiltModel]) -> None:
    """Refuse models that do not see the same numbers in the same bins."""
    (first, reference), *others = models.items()
    for name, built in others:
        same = list(built.channels) == list(reference.channels) and all(
            np.array_equal(own.target, other.target) and np.array_equal(own.counts, other.counts)
            for own, other in zip(built.channels.values(), reference.channels.values(), strict=True)
        )
        if not same:
            raise InputError(
                f"The models {first!r} and {name!r} differ in their channels, data or usable bins, so they cannot be "
                "compared bin by bin. Give both the same data, and exclude and merge the same bins."
            )


def _conventions(model: Model) -> dict[str, Any]:
    """Beside the data and the bins, all that the evidence's constant depends on."""
    built = built_of(model)
    return {
        "statistic": [channel.statistic.name for channel in built.channels.values()],
        "counting": [channel.counting for channel in built.channels.values()],
        "marginal": built.marginal,
    }


def require_comparable(models: Mapping[str, Model]) -> None:
    """Refuse models whose evidences have different constants."""
    require_same_data({name: built_of(model) for name, model in models.items()})
    (first, reference), *others = ((name, _conventions(model)) for name, model in models.items())
    for name, own in others:
        if different := [key for key in own if own[key] != reference[key]]:
            raise InputError(
                f"The models {first!r} and {name!r} differ in {listed(different)}, so their evidences have different "
                "constants and cannot be compared."
            )


def marginal_term_notes(built: BuiltModel, integrals: list["Integral"]) -> list[str]:
    """A note if the models' simulations differ so much in their noise that leaving T out decides."""
    spread = float(np.ptp([found.marginal_term for found in integrals]))
    if built.marginal or not spread > _T_MATTERS:
        return []
    return [
        f"The simulation's error differs between the models, and the noisier one gains about {spread / 2:.1f} in log "
        "evidence from that alone. Use marginal=True, or simulate more events."
    ]


def _width_notes(changes: dict[str, float], what: str) -> list[str]:
    if not changes:
        return []
    names = sorted(changes, key=lambda name: -abs(changes[name]))
    each = ", ".join(f"{changes[name]:+.2f} for {name!r}" for name in names[:_NAMED])
    together = f"; for all of them together by about {sum(changes.values()):+.1f}" if len(names) > 1 else ""
    return [
        f"The result depends on the priors' widths. A prior twice as wide changes the log {what} by {each}"
        f"{together}. State the priors with it."
    ]


def _result(
    built: BuiltModel, log: float, error: float, faults: list[str], notes: list[str], seed: int, ratio: bool
) -> Evidence:
    if not error < _IMPRECISE:
        faults = [
            *faults,
            "The posterior is too far from any mixture of Gaussians for its evidence to be known.",
        ]
    return Evidence(float(log), float(error), faults + notes, not faults, seed, ratio, built.is_asimov)


def evidence(model: Model, *, seed: int | None = None) -> Evidence:
    """The integral of the likelihood over the normalised prior, with its Monte Carlo error.

    The likelihood is exp(−X̂²/2) without the constraints, which count as priors. Under `gaussian` it includes the
    covariance's determinant. So the result lacks a constant, which is the same for all models with the same data,
    bins, statistic, `counting` and `marginal`.

    Parameters
    ----------
    model
        Every free parameter needs finite bounds, a prior or a constraint.
    seed
        Repeats a computation. Without one, the result records the one that was drawn.

    Returns
    -------
    Its `log`, `error` and `notes`, one of which says how it depends on the priors' widths.

    Raises
    ------
    InputError
        If a prior is improper.

    References
    ----------
    X.-L. Meng and W. H. Wong, Statistica Sinica 6 (1996) 831, for bridge sampling.

    Examples
    --------
    >>> import bayesfit as bf
    >>> bf.evidence(bf.examples.example1(seed=1).model(), seed=1).error < 0.01
    True
    """
    from bayesfit.bayesian.bridge import integral
    from bayesfit.bayesian.sampling import whole_seed

    built, seed = built_of(model), whole_seed(seed)
    found = integral(built, {}, np.random.default_rng([seed, 2]))
    notes = found.warnings + _width_notes(found.doubling, "evidence")
    return _result(built, found.log, found.error, found.faults, notes, seed, False)


def _held(built: BuiltModel, values: Mapping[str, Any]) -> dict[str, float]:
    vector = built.named(built.vector(values, complete=False))
    held = {name: vector[name] for name in built.expanded(list(values))}
    if not held:
        raise InputError("The null holds no parameter. Give a value, as in {'mu': 0}, or a Model.")
    for name, value in held.items():
        low, high = built.parameters[name].bounds
        if name not in built.free:
            raise InputError(f"The null cannot hold {name!r}: it is fixed in the model already.")
        if not (low <= value <= high and math.isfinite(value)):
            raise InputError(
                f"The null's value {value:g} of {name!r} lies outside its bounds ({low:g}, {high:g})."
            )
    return held


def bayes_factor(null: Model | Mapping[str, float], model: Model, *, seed: int | None = None) -> Evidence:
    """The evidence of a model over that of a null.

    Parameters
    ----------
    null
        Another model of the same data, which need not be nested; or the values at which some of the model's
        parameters make it. The other parameters then have their prior given those values.
    model
        The model in whose favour a positive `log` speaks.
    seed
        As for `evidence`.

    Returns
    -------
    The factor's `log`, its `error` and `notes`.

    Raises
    ------
    InputError
        If a prior is improper, or the models differ in data, bins, statistic, `counting` or `marginal`.

    Examples
    --------
    >>> import bayesfit as bf
    >>> bf.bayes_factor({"a": 0}, bf.examples.example1(seed=1).model(), seed=1).log > 5
    True
    """
    from bayesfit.bayesian.bridge import integral
    from bayesfit.bayesian.priors import priors_of, require_proper
    from bayesfit.bayesian.sampling import whole_seed

    built, seed = built_of(model), whole_seed(seed)
    if isinstance(null, Model):
        require_comparable({"null": null, "model": model})
    base, held = (built_of(null), {}) if isinstance(null, Model) else (built, _held(built, null))
    if built.free:
        require_proper(priors_of(built))
    below = integral(base, held, np.random.default_rng([seed, 3]))
    above = integral(built, {}, np.random.default_rng([seed, 2]))

    faults = above.faults + [f"Under the null: {fault}" for fault in below.faults]
    notes = above.warnings + [f"Under the null: {warning}" for warning in below.warnings]
    changes = {
        n: above.doubling.get(n, 0) - below.doubling.get(n, 0) for n in above.doubling | below.doubling
    }
    changes = {name: change for name, change in changes.items() if abs(change) >= 0.005}
    notes += marginal_term_notes(built, [above, below]) + _width_notes(changes, "Bayes factor")
    return _result(
        built, above.log - below.log, math.hypot(above.error, below.error), faults, notes, seed, True
    )
