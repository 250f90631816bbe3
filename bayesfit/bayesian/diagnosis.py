"""Whether a trace can be trusted, in plain words."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bayesfit.bayesian import compat, mixing
from bayesfit.bayesian.traces import Record, record_of, scalars_in, scalars_of
from bayesfit.display import Block, Displayed, Grid, counted, probability, rounded
from bayesfit.errors import listed
from bayesfit.native import Floats

# For each, the value past which it gets a note, and that past which the run cannot be trusted.
_R_HAT, _ESS, _DIVERGENT = (1.01, 1.05), (400, 100), (0.0, 0.01)
_NEAR_MODE = 4.0
_POOR_FIT = 0.01
_ALIKE = 3
"""From this many on, notes of one kind are gathered."""
_MODES_SHOWN, _COLUMNS_SHOWN = 12, 4


@dataclass(frozen=True)
class Mode:
    """One mode of the posterior, which may also be a ridge or a plateau.

    Attributes
    ----------
    mass, error
        Its share of the posterior, and that share's Monte Carlo error.
    values, spans
        By parameter, the median of its draws, and the range of their central 90%.
    """

    mass: float
    error: float
    values: dict[str, float]
    spans: dict[str, tuple[float, float]]

    def place(self, name: str) -> str:
        """Where it lies in one parameter."""
        lower, upper = self.spans[name]
        return f"{rounded(lower, (upper - lower) / 3)} to {rounded(upper, (upper - lower) / 3)}"


def modes_in(record: Record) -> list[Mode]:
    """The heaviest first. A trace of format 1, or from elsewhere, records no masses, and has none."""
    return [
        Mode(mode["mass"], mode["error"], mode["values"], {k: (a, b) for k, (a, b) in mode["spans"].items()})
        for mode in (record.modes if record.format > 1 else ())
    ]


def telling_apart(modes: list[Mode]) -> list[str]:
    """The few parameters in which the modes differ most."""

    def separation(name: str) -> float:
        narrowest = min(mode.spans[name][1] - mode.spans[name][0] for mode in modes)
        return float(np.ptp([mode.values[name] for mode in modes])) / (narrowest or 1e-300)

    names = sorted(modes[0].values, key=separation, reverse=True)[:_COLUMNS_SHOWN]
    return [
        name for name in modes[0].values if name == names[0] or (name in names and separation(name) > 0.5)
    ]


@dataclass(frozen=True, repr=False)
class Verdict(Displayed):
    """The verdict on a run.

    Attributes
    ----------
    good
        False if R̂ > 1.05, a bulk ESS is under 100, over 1% of the draws diverged or are blind, or the modes'
        masses cannot be vouched for.
    faults, warnings
        Sentences, each with its remedy: what makes the run bad, and what merely deserves a look.
    r_hat, ess_bulk, divergences
        The worst of any parameter, and the number of divergent draws.
    p_value
        The posterior predictive p-value, if the trace has predictive histograms.
    modes
        The heaviest first, each with `mass`, `error`, `values` and `spans`. Those under 0.5% are left out.
    expected
        Whether the posterior is that of Asimov data.
    """

    good: bool
    faults: list[str]
    warnings: list[str]
    r_hat: float
    ess_bulk: float
    divergences: int
    p_value: float | None
    modes: list[Mode] = field(default_factory=list)
    expected: bool = False

    @property
    def notes(self) -> list[str]:
        """The faults, then the warnings."""
        return self.faults + self.warnings

    @property
    def headline(self) -> str:
        """The verdict and its figures in one sentence."""
        state = "The sampling is good" if self.r_hat <= _R_HAT[0] else "The chains have not fully converged"
        state = state if self.good else "The posterior CANNOT BE TRUSTED"
        state = f"Expected, from Asimov data. {state}" if self.expected else state
        several = f" The posterior has {len(self.modes)} modes." if len(self.modes) > 1 else ""
        chance = (
            ""
            if self.p_value is None
            else f" Posterior predictive p-value {probability(self.p_value) if self.p_value else '0'}."
        )
        return (
            f"{state}: R̂ at most {self.r_hat:.3f}, bulk ESS at least {self.ess_bulk:.0f}, "
            f"{counted(self.divergences, 'divergence')}.{several}{chance}"
        )

    def _blocks(self) -> list[Block]:
        if len(self.modes) < 2:
            return [self.headline]
        names, rest = telling_apart(self.modes), self.modes[_MODES_SHOWN:]
        rows = [
            [f"{100 * mode.mass:.1f} ± {mode.error:.1%}", *map(mode.place, names)]
            for mode in self.modes[:_MODES_SHOWN]
        ]
        if rest:
            rows.append(
                [f"{sum(mode.mass for mode in rest):.1%}", f"{len(rest)} more", *[""] * (len(names) - 1)]
            )
        return [self.headline, Grid(["mass", *(f"{name}, central 90%" for name in names)], rows)]


def piled_against(draws: Floats, bounds: list[float | None]) -> list[float]:
    """The bounds at which the density is still over about a third of a Gaussian's peak."""
    piled = []
    for end in bounds:
        if end is not None and np.mean((gaps := np.abs(draws - end)) < 0.25 * draws.std()) > 0.033:
            # A narrow mode may lie near the bound of a wide posterior, and still keep clear of it.
            nearest, near = np.quantile(gaps, [0.005, 0.05])
            piled += [end] if nearest <= 0.5 * near else []
    return piled


def prior_pull(trace: Any) -> dict[str, tuple[float, float]]:
    """For each parameter that the priors move noticeably: by how much, from power-scaling them.

    The pair is the derivative by the log of the priors' power of the mean, in standard deviations, and of
    the log of the width. Constraints are measurements, and do not count.
    """
    record, logs, scalars = record_of(trace), compat.group(trace, "log_prior"), scalars_of(trace)
    if logs is None or not record.priors:
        return {}
    total, own = np.zeros(()), scalars_in(logs)
    for name in record.priors:
        total = total + own[name]
        if name in record.constraints and name not in record.not_in_log_prior:
            mean, sigma = record.constraints[name]
            total = total + 0.5 * ((scalars[name] - mean) / sigma) ** 2
    total, pulls = total - total.mean(), {}
    for name, draws in scalars.items():
        if draws.std() > 0:
            z = (draws - draws.mean()) / draws.std()
            shift, widening = float(np.mean(z * total)), float(np.mean(z * z * total) / 2)
            if abs(shift) > 0.25 or abs(widening) > 0.15:
                pulls[name] = shift, widening
    return pulls


def _unweighed_modes(record: Record) -> list[str]:
    """Notes for a trace of format 1, whose chains kept to the mode in which they started."""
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
            "The run that made this trace did not weigh the modes, so their shares may be wrong. Sample again."
        )
    return notes


def _is_beside(mode: dict[str, Any], highest: dict[str, Any]) -> bool:
    """Whether it is a mere ripple on the flank of the highest mode."""
    return all(
        abs(x - highest["values"][name]) < 4 * highest["errors"][name] for name, x in mode["values"].items()
    )


def _shape_notes(trace: Any, record: Record, scalars: dict[str, Floats]) -> list[str]:
    piled = [
        (name, end)
        for name, bounds in record.bounds.items()
        if name in scalars and name not in record.unmeasurable
        for end in piled_against(scalars[name], bounds)
    ]
    piled.sort(key=lambda pair: pair[0] in record.constraints)
    notes = [f"The posterior of {name!r} is piled against its bound {end:g}." for name, end in piled]
    if len(names := dict.fromkeys(name for name, _ in piled)) >= _ALIKE:
        notes = [f"The posteriors of {listed(names)} are each piled against a bound."]
    notes = [
        f"{note} If the bound is physical, quote a limit; if not, widen it, since it shapes the interval."
        for note in notes
    ]

    pulls = prior_pull(trace)
    sensitive = [
        f"{name!r} is sensitive to the prior, which moves its mean by about {shift:+.1f} standard deviations and its "
        f"width by about {np.expm1(widening):+.0%}."
        for name, (shift, widening) in pulls.items()
    ]
    if len(pulls) >= _ALIKE:
        most = max(abs(shift) for shift, _ in pulls.values())
        sensitive = [
            f"{listed(pulls)} are sensitive to the prior, which moves a mean by up to {most:.1f} standard deviations."
        ]
    notes += [f"{note} State the prior with the result, and try a wider one." for note in sensitive]
    if record.unmeasurable:
        notes.append(
            f"The data cannot measure {listed(record.unmeasurable)}, so the credible interval there comes from the "
            "prior. The model's notes say why."
        )
    if record.format == 1:
        notes += _unweighed_modes(record)
    elif len(record.modes) > 1:
        notes.append(
            f"The posterior has {len(record.modes)} modes, and the heaviest holds {record.modes[0]['mass']:.0%}. Quote "
            "the credible region with all its pieces: a mean or a median may lie between the modes."
        )
    return notes


class _Mixing(NamedTuple):
    judged: dict[str, Floats]
    r_hat: float
    ess_bulk: float
    divergences: int
    faults: list[str]
    warnings: list[str]


def _mixing(trace: Any) -> _Mixing:
    record, scalars = record_of(trace), scalars_of(trace)
    # A derived quantity may be constant or undefined; a sampled one may not.
    judged = {
        k: x for k, x in scalars.items() if k in record.bounds or (np.isfinite(x).all() and np.ptp(x) > 0)
    }
    judged = judged or scalars
    draws = np.array(list(judged.values()))
    r_hats = dict(zip(judged, np.nan_to_num(mixing.r_hat(draws), nan=np.inf, posinf=np.inf), strict=True))
    sizes = dict(
        zip(judged, np.nan_to_num(mixing.ess_bulk(draws)) * (np.ptp(draws, axis=(1, 2)) > 0), strict=True)
    )
    sampler, total = compat.group(trace, "sample_stats"), draws[0].size
    divergences = int(sampler["diverging"].sum()) if sampler is not None and "diverging" in sampler else 0
    r_hat, ess, faults, warnings = (
        float(max(r_hats.values())),
        float(min(sizes.values())),
        list[str](),
        list[str](),
    )
    if unmixed := [name for name, value in r_hats.items() if value > _R_HAT[0]]:
        (faults if r_hat > _R_HAT[1] else warnings).append(
            f"The chains disagree on {listed(unmixed)}: R̂ reaches {r_hat:.3f}, and should be at most {_R_HAT[0]}. "
            "Tune and draw for longer; if that does not help, narrow the bounds."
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
    return _Mixing(judged, r_hat, ess, divergences, faults, warnings)


def mixing_notes(trace: Any) -> list[str]:
    """What the verdict has to say about R̂, ESS and divergences."""
    found = _mixing(trace)
    return found.faults + found.warnings


def verdict(trace: Any) -> Verdict:
    """Judge a run by R̂, ESS, divergences and its mixing between modes, and look for what shapes it.

    Parameters
    ----------
    trace
        What `sample` or `pm.sample` returned. Only a trace of `sample` knows its bounds, priors and modes.

    References
    ----------
    A. Vehtari, A. Gelman, D. Simpson, B. Carpenter and P.-C. Bürkner, arXiv:1903.08008, for R̂ and the bulk ESS.

    Examples
    --------
    >>> import bayesfit as bf
    >>> model = bf.examples.example1(seed=1).model()
    >>> bf.verdict(bf.sample(model, draws=10, tune=10, chains=2, seed=1, progressbar=False)).good
    False
    """
    record, scalars, found = record_of(trace), scalars_of(trace), _mixing(trace)
    faults, warnings, total = record.faults + found.faults, found.warnings, next(iter(scalars.values())).size
    if record.draws and total < record.draws:
        warnings.append(f"The trace holds {total:,} of the {record.draws:,} draws that were asked for.")
    warnings += [
        f"{name!r} is not finite in {np.mean(~np.isfinite(x)):.1%} of the draws. Check its formula."
        for name, x in scalars.items()
        if not np.isfinite(x).all()
    ]
    warnings += record.warnings + _shape_notes(trace, record, found.judged)
    replicas = compat.group(trace, "posterior_predictive")
    chance = (
        None
        if replicas is None or record.expected or "p_value" not in replicas.attrs
        else float(replicas.attrs["p_value"])
    )
    if chance is not None and chance < _POOR_FIT:
        warnings.append(
            "Replicated data hardly ever fit as badly as the real data: the model describes them poorly."
        )
    figures = found.r_hat, found.ess_bulk, found.divergences, chance
    return Verdict(not faults, faults, warnings, *figures, modes_in(record), record.expected)
