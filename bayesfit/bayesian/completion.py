"""All that follows the chains: the jumps, the record of the run, derived quantities and ArviZ's groups.

Each step may fail or be interrupted without losing the draws.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesfit import progress
from bayesfit.bayesian import compat, groups
from bayesfit.bayesian.density import Density, unbounded
from bayesfit.bayesian.jumps import Draws, jump, modes_and_faults
from bayesfit.bayesian.layout import dataset_of, variables_of, vectors_of
from bayesfit.bayesian.survey import Survey
from bayesfit.bayesian.traces import Record, posterior_of
from bayesfit.model import Model, derived_of
from bayesfit.model.priors import prior_text
from bayesfit.native import Floats

_MOST_CELLS = 50_000_000
_POINTS_FOR_COMPRESSION = 8


def pymc_log_density(density: Density, draws: Draws) -> Floats:
    """The log density of `to_pymc(model)`, with the Jacobian of its transforms."""
    (low, high), u = density.priors.bounds, draws.points.reshape(draws.heights.size, -1)
    x, two, one = (
        density.vectors(u)[:, density.indices],
        np.isfinite(high - low),
        np.isfinite(low) ^ np.isfinite(high),
    )
    with np.errstate(divide="ignore"):
        logits = np.log((x - low)[:, two]) + np.log((high - x)[:, two]) - np.log((high - low)[two])
    change = logits.sum(axis=1) + u[:, one].sum(axis=1) - density.log_jacobian(u)
    return (
        draws.heights
        + change.reshape(draws.heights.shape)
        + density.log_constant(u[draws.heights.argmax()], density.built)
    )


@dataclass
class Completion:
    """Adds to a trace that holds the free parameters' draws. `draws` is None if PyMC made them."""

    trace: Any
    model: Model
    density: Density
    survey: Survey
    record: Record
    draws: Draws | None
    rng: np.random.Generator
    messages: list[str] = field(default_factory=list)

    @contextmanager
    def _guarded(self, what: str, *, essential: bool = False) -> Iterator[None]:
        """A failure becomes a warning, and for an essential step a fault of the verdict."""
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            text = f"The draws are kept, but {what} failed ({type(error).__name__}: {error})."
            if essential:
                self._note(faults=[text])
            else:
                self._note(warnings=[text])
                self.messages.append(text)

    def _note(self, **more: list[str]) -> None:
        self.record = replace(
            self.record, **{key: getattr(self.record, key) + own for key, own in more.items()}
        )

    def _update(self, group: str, variables: Any) -> None:
        compat.set_group(self.trace, group, compat.group(self.trace, group).assign(variables))  # type: ignore[union-attr]

    @property
    def _coordinates(self) -> dict[str, Any]:
        return {name: posterior_of(self.trace)[name].to_numpy() for name in ("chain", "draw")}

    def _describe(self) -> None:
        built, priors, model = self.density.built, self.density.priors, self.model
        self.record = replace(
            self.record,
            bounds={p.name: [end if math.isfinite(end) else None for end in (p.low, p.high)] for p in priors},
            labels={name: label for name in built.free if (label := built.parameters[name].label)},
            constraints={name: list(map(float, pair)) for name, pair in built.constraints.items()},
            not_in_log_prior=groups.constrained_apart(priors),
            derived=dict(model.derived),
            definitions={name: formula for name, formula in model.define.items() if isinstance(formula, str)},
            unmeasurable=list(built.measurability.unmeasurable),
            expected=built.is_asimov,
            priors={
                p.name: prior_text(built.parameters[p.name], p.name in built.constraints)
                for p in priors
                if p.table
            },
        )

    def _weigh_modes(self) -> None:
        density, survey, draws, built = self.density, self.survey, self.draws, self.density.built
        if draws is None:
            posterior = posterior_of(self.trace)
            u = unbounded(vectors_of(built, posterior)[:, density.indices], density.priors.bounds)
            shape = posterior.sizes["chain"], posterior.sizes["draw"]
            draws = Draws(u.reshape(*shape, -1), density.log_density(u).reshape(shape))
        # The draws of a sampler that the user chose are touched only where it cannot do alone.
        wanted = self.draws is not None or survey.mode_of.any() or bool(survey.artefacts.peaks)
        jumped = jump(density, survey, draws, self.rng, **({} if wanted else {"rounds": 0}))
        self._note(faults=survey.artefacts.faults(jumped.draws.points), warnings=survey.artefacts.notes())
        if jumped.stayed < 1:
            vectors = density.vectors(jumped.draws.points.reshape(draws.heights.size, -1))
            stale = [name for name in posterior_of(self.trace).data_vars if str(name).endswith("_interval__")]
            compat.set_group(self.trace, "posterior", posterior_of(self.trace).drop_vars(stale))
            self._update("posterior", dataset_of(built, vectors, self._coordinates).data_vars)
        if self.draws is not None or jumped.stayed < 1:
            self._update("sample_stats", {"lp": (("chain", "draw"), pymc_log_density(density, jumped.draws))})
        modes, faults = modes_and_faults(density, survey, jumped, only_by_jumps=self.draws is None)
        self.record = replace(self.record, modes=modes, faults=self.record.faults + faults)

    def _derive(self, vectors: Floats) -> None:
        columns, sizes = (
            dict(zip(self.density.built.parameters, vectors.T, strict=True)),
            posterior_of(self.trace).sizes,
        )
        for name, quantity in derived_of(self.model).items():
            values = np.array(np.broadcast_to(quantity.values(columns), len(vectors)))
            self._update(
                "posterior", {name: (("chain", "draw"), values.reshape(sizes["chain"], sizes["draw"]))}
            )

    def _add(self, datasets: dict[str, Any]) -> None:
        for name, dataset in datasets.items():
            compat.set_group(self.trace, name, dataset)

    def _add_groups(self, vectors: Floats, predictive: bool | None) -> None:
        built, priors, draws = self.density.built, self.density.priors, self._coordinates
        with self._guarded("adding the data and the log prior"):
            self._add({"observed_data": groups.observed_data(built)})
            self._add({"log_prior": groups.log_prior(built, priors, vectors, draws)})
        if predictive is None and not (predictive := len(vectors) * len(built.counts) <= _MOST_CELLS):
            self.messages.append(
                "The groups over bins would be large, and are left out; predictive=True adds them."
            )
        if predictive:
            with self._guarded("the posterior predictive check"), progress.task("Predictive checks"):
                self._add(groups.posterior_groups(built, vectors, draws, self.rng, self.density.threads))
            with self._guarded("the prior predictive check"):
                self._add(groups.prior_groups(built, priors, self.rng, self.density.threads))

    def run(self, predictive: bool | None) -> None:
        built = self.density.built
        if not set(variables_of(built)) <= set(posterior_of(self.trace)):
            if self.survey.mode_of.any():
                self._note(
                    faults=[
                        "The posterior has several modes, whose masses need the draws of every parameter."
                    ]
                )
        else:
            with self._guarded("describing the model"):
                self._describe()
            with self._guarded("weighing the modes", essential=True), progress.task("Weighing the modes"):
                self._weigh_modes()
            with self._guarded("completing the trace"):
                vectors = vectors_of(built, posterior_of(self.trace))
                with self._guarded("computing the derived quantities"):
                    self._derive(vectors)
                with self._guarded("checking the compressed samples", essential=True):
                    extremes = np.unique(np.concatenate([vectors.argmin(axis=0), vectors.argmax(axis=0)]))
                    self._note(
                        faults=built.compression_faults(list(vectors[extremes[:_POINTS_FOR_COMPRESSION]]))
                    )
                self._add_groups(vectors, predictive)
        with self._guarded("recording the run"):
            compat.set_group(self.trace, "posterior", self.record.stamped(posterior_of(self.trace)))
        for text in self.record.faults:
            _warn(text, RuntimeWarning)
        for text in self.messages:
            _warn(text, UserWarning)


def _warn(text: str, category: type[Warning]) -> None:
    try:
        warnings.warn(text, category, stacklevel=4)
    except category as warning:  # a filter made it an error, which would lose the draws
        warnings.showwarning(warning, category, __file__, 0)
