"""Whether a trace can be trusted, in plain words."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from bayesfit.bayesian import compat
from bayesfit.bayesian.traces import Record, record_of, scalars_of
from bayesfit.display import Block, Displayed, counted, probability, rounded
from bayesfit.errors import listed
from bayesfit.native import Floats

# For each, the value past which it gets a note, and that past which the run cannot be trusted.
_R_HAT, _ESS, _DIVERGENT = (1.01, 1.05), (400, 100), (0.0, 0.01)
_NEAR_MODE = 4.0
_POOR_FIT = 0.01


@dataclass(frozen=True, repr=False)
class Verdict(Displayed):
    """The verdict on a run.

    Attributes
    ----------
    good
        False if R̂ > 1.05, a bulk ESS is under 100, or over 1% of the draws diverged.
    faults, warnings
        Sentences, each with its remedy: what makes the run bad, and what merely deserves a look.
    r_hat, ess_bulk, divergences
        The worst of any parameter, and the number of divergent draws.
    p_value
        The posterior predictive p-value, if the trace has predictive histograms.
    """

    good: bool
    faults: list[str]
    warnings: list[str]
    r_hat: float
    ess_bulk: float
    divergences: int
    p_value: float | None

    @property
    def notes(self) -> list[str]:
        """The faults, then the warnings."""
        return self.faults + self.warnings

    @property
    def headline(self) -> str:
        """The verdict and its figures in one sentence."""
        state = "The sampling is good" if self.good else "The posterior CANNOT BE TRUSTED"
        chance = (
            ""
            if self.p_value is None
            else f" Posterior predictive p-value {probability(self.p_value) if self.p_value else '0'}."
        )
        return (
            f"{state}: R̂ at most {self.r_hat:.3f}, bulk ESS at least {self.ess_bulk:.0f}, "
            f"{counted(self.divergences, 'divergence')}.{chance}"
        )

    def _blocks(self) -> list[Block]:
        return [self.headline]


def piled_against(draws: Floats, bounds: list[float | None]) -> list[float]:
    """The bounds at which the density is still over about a third of a Gaussian's peak."""
    return [
        end for end in bounds if end is not None and np.mean(np.abs(draws - end) < 0.25 * draws.std()) > 0.033
    ]


def prior_pull(trace: Any) -> dict[str, tuple[float, float]]:
    """For each parameter that the priors move noticeably: by how much, from power-scaling them.

    The pair is the derivative by the log of the priors' power of the mean, in standard deviations, and of
    the log of the width. Constraints are measurements, and do not count.
    """
    record, logs, scalars = record_of(trace), compat.group(trace, "log_prior"), scalars_of(trace)
    if logs is None or not record.priors:
        return {}
    total = np.zeros(())
    for name in record.priors:
        constraint = (
            stats.norm.logpdf(scalars[name], *record.constraints[name]) if name in record.constraints else 0
        )
        total = total + logs[name].transpose("chain", "draw").to_numpy() - constraint
    total, pulls = total - total.mean(), {}
    for name, draws in scalars.items():
        if draws.std() > 0:
            z = (draws - draws.mean()) / draws.std()
            shift, widening = float(np.mean(z * total)), float(np.mean(z * z * total) / 2)
            if abs(shift) > 0.25 or abs(widening) > 0.15:
                pulls[name] = shift, widening
    return pulls


def _mode_notes(record: Record) -> list[str]:
    notes = []
    for mode in record.modes[1:]:
        height = np.exp(-mode["rise"] / 2)
        if mode["rise"] > _NEAR_MODE and mode["visits"] > 0 and _is_beside(mode, record.modes[0]):
            continue
        where = ", ".join(
            f"{name} = {rounded(x, mode['errors'][name])}" for name, x in mode["values"].items()
        )
        seen = (
            f"{mode['visits']:.1%} of the draws lie nearest to it"
            if mode["visits"]
            else "no chain went there"
        )
        notes.append(
            f"The posterior has a second mode at {where}, with {height:.2g} times the highest one's density; {seen}. "
            "NUTS seldom crosses between modes, so their weights may be wrong. Exclude one by bounds or a prior, "
            "or sample each within bounds of its own and report both."
        )
    return notes


def _is_beside(mode: dict[str, Any], highest: dict[str, Any]) -> bool:
    """Whether it is a mere ripple on the flank of the highest mode."""
    return all(
        abs(x - highest["values"][name]) < 4 * highest["errors"][name] for name, x in mode["values"].items()
    )


def _shape_notes(trace: Any, record: Record, scalars: dict[str, Floats]) -> list[str]:
    notes = [
        f"The posterior of {name!r} is piled against its bound {end:g}. If the bound is physical, quote a limit; "
        "if not, widen it, since it shapes the interval."
        for name, bounds in record.bounds.items()
        if name in scalars and name not in record.unmeasurable
        for end in piled_against(scalars[name], bounds)
    ]
    notes += [
        f"{name!r} is sensitive to the prior, which moves its mean by about {shift:+.1f} standard deviations and its "
        f"width by about {np.expm1(widening):+.0%}. State the prior with the result, and try a wider one."
        for name, (shift, widening) in prior_pull(trace).items()
    ]
    if record.unmeasurable:
        notes.append(
            f"The data cannot measure {listed(record.unmeasurable)}, so the credible interval there comes from the "
            "prior. The model's notes say why."
        )
    return notes + _mode_notes(record)


def verdict(trace: Any) -> Verdict:
    """Judge a run by R̂, ESS and divergences, and look for bounds, priors and modes that shape it.

    Examples
    --------
    >>> import bayesfit as bf
    >>> model = bf.examples.example1(seed=1).model()
    >>> bf.verdict(bf.sample(model, draws=10, tune=10, chains=2, seed=1, progressbar=False)).good
    False
    """
    record, scalars = record_of(trace), scalars_of(trace)
    # A derived quantity may be constant or undefined; a sampled one may not.
    judged = {
        k: x for k, x in scalars.items() if k in record.bounds or (np.isfinite(x).all() and np.ptp(x) > 0)
    }
    judged = judged or scalars
    r_hats = {name: np.nan_to_num(compat.r_hat(x), nan=np.inf, posinf=np.inf) for name, x in judged.items()}
    sizes = {name: np.nan_to_num(compat.ess_bulk(x)) * (np.ptp(x) > 0) for name, x in judged.items()}
    sampler, total = compat.group(trace, "sample_stats"), next(iter(scalars.values())).size
    divergences = int(sampler["diverging"].sum()) if sampler is not None and "diverging" in sampler else 0
    r_hat, ess = float(max(r_hats.values())), float(min(sizes.values()))

    faults, warnings = list(record.faults), list[str]()
    if unmixed := [name for name, value in r_hats.items() if value > _R_HAT[0]]:
        (faults if r_hat > _R_HAT[1] else warnings).append(
            f"The chains disagree on {listed(unmixed)}: R̂ reaches {r_hat:.3f}, and should be at most {_R_HAT[0]}. "
            "Tune and draw for longer; if that does not help, look for several modes."
        )
    if thin := [name for name, value in sizes.items() if value < _ESS[0]]:
        (faults if ess < _ESS[1] else warnings).append(
            f"There are too few effective draws of {listed(thin)}: the bulk ESS falls to {ess:.0f}, and should be at "
            f"least {_ESS[0]}. Take more draws."
        )
    if divergences > _DIVERGENT[0]:
        (faults if divergences > _DIVERGENT[1] * total else warnings).append(
            f"{divergences:,} of {total:,} draws diverged, so part of the posterior may be "
            "missing. Raise target_accept "
            "to 0.99, and choose bounds within which every bin's prediction stays positive."
        )
    if record.draws and total < record.draws:
        warnings.append(f"The trace holds {total:,} of the {record.draws:,} draws that were asked for.")
    warnings += [
        f"{name!r} is not finite in {np.mean(~np.isfinite(x)):.1%} of the draws. Check its formula."
        for name, x in scalars.items()
        if not np.isfinite(x).all()
    ]
    warnings += _shape_notes(trace, record, judged)
    replicas = compat.group(trace, "posterior_predictive")
    chance = None if replicas is None or "p_value" not in replicas.attrs else float(replicas.attrs["p_value"])
    if chance is not None and chance < _POOR_FIT:
        warnings.append(
            "Replicated data hardly ever fit as badly as the real data: the model describes them poorly."
        )
    return Verdict(not faults, faults, warnings, r_hat, ess, divergences, chance)
