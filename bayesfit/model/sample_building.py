"""From a described sample to its fold and its modifiers."""

import copy
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesfit.errors import InputError, suggest
from bayesfit.formulas.expression import ONE, leaves
from bayesfit.formulas.scope import Scope
from bayesfit.likelihood.channel import Observed
from bayesfit.model import variation_notes
from bayesfit.model.description import within
from bayesfit.model.per_bin import read_per_bin
from bayesfit.model.response_matrix import read_response
from bayesfit.model.samples import Response, Simulation, Template
from bayesfit.model.sources import ChannelSources
from bayesfit.model.variation import Variation, variations_of
from bayesfit.native import Floats
from bayesfit.prediction.binning import Binning
from bayesfit.prediction.channel import Sample
from bayesfit.prediction.choice import fold_events, fold_moving_events
from bayesfit.prediction.curves import Curve
from bayesfit.prediction.event_variations import FactorFormulas
from bayesfit.prediction.exact import ExactFold
from bayesfit.prediction.fold import Fold
from bayesfit.prediction.modifiers.morphing import Morphing
from bayesfit.prediction.modifiers.scale import Scale
from bayesfit.prediction.modifiers.yields import YieldVariations, yield_curve
from bayesfit.prediction.reading import Reader
from bayesfit.prediction.response import ResponseFold
from bayesfit.prediction.step import Stage
from bayesfit.prediction.template import TemplateFold


@dataclass(frozen=True)
class Job:
    """One sample to be read."""

    sources: ChannelSources
    name: str
    tolerance: float
    measured: float
    """The number of events in the channel's data."""
    shapes: Sequence[tuple[str, Variation]]
    """Its variations that are not plain numbers."""

    def judge(
        self, parameter: str, nominal: Floats, up: Floats, down: Floats, noise: Floats | None = None
    ) -> None:
        """Note any doubts about a variation, from the sample by bin and its shifts at ±1."""
        for kind in variation_notes.doubts(nominal, up, down, noise):
            place = f"{parameter!r} on {self.sources.name}.{self.name}"
            self.sources.findings.doubts.setdefault(kind, []).append(place)

    def judge_fold(self, fold: Fold) -> None:
        space = self.sources.settings.space
        for parameter, *rows in fold.variation_effects(dict(zip(space.names, space.start, strict=True))):
            self.judge(parameter, *(row[self.sources.included] for row in rows))

    def factor_formulas(self, scope: Scope) -> list[FactorFormulas]:
        """The variations, as formulas of a table's columns."""
        return [
            FactorFormulas(
                name,
                variation.knots,
                tuple(
                    scope.expression(value, f"the variation {name!r}", parameters=False)
                    for value in variation.values
                ),
            )
            for name, variation in self.shapes
        ]


def _reader(sources: ChannelSources, sample: Simulation) -> Reader:
    """The sample's reader, with its own observables in place of the channel's, which its table may lack."""
    given, axes = sample.observables or {}, sources.binning.axes
    for name in (name for name in given if name not in axes):
        raise InputError(f"In observables: {name!r} is not one of the channel's. {suggest(name, axes)}")
    others = copy.copy(sources)
    others.binning = Binning({name: edges for name, edges in axes.items() if name not in given})
    reader = others.reader(sample.events, sample.select, sample.weight, "weight")
    observables, scope = (
        dict(zip(others.binning.axes, reader.observables, strict=True)),
        sources.scope(reader.table),
    )
    observables |= {name: scope.expression(item, f"the observable {name!r}") for name, item in given.items()}
    return replace(reader, binning=sources.binning, observables=[observables[name] for name in axes])


def _simulation(job: Job, sample: Simulation) -> tuple[Fold, list[Stage]]:
    sources, settings = job.sources, job.sources.settings
    reader = _reader(sources, sample)
    variations = job.factor_formulas(sources.scope(reader.table))
    if any(observable.has_parameter for observable in reader.observables):
        fold, tally = fold_moving_events(
            reader, settings.space, executor=settings.executor, variations=variations
        )
    else:
        # The grid is planned with a margin, since each evaluation is checked against the full tolerance.
        fold, tally = fold_events(
            reader,
            settings.space,
            compress=settings.compress,
            tolerance=job.tolerance / 3,
            executor=settings.executor,
            variations=variations,
        )
    sources.record(job.name, reader.table, tally)
    job.judge_fold(fold)
    return ExactFold(fold) if sample.exact else fold, []


def _template(job: Job, sample: Template) -> tuple[Fold, list[Stage]]:
    nominal, used, curves = job.sources.histogram(sample.histogram, prediction=True), job.sources.included, []
    for name, variation in job.shapes:
        with within(f"In the variation {name!r}"):
            varied = [
                Observed(float(value) * nominal.values, 0 * nominal.values, nominal.entries)
                if isinstance(value, numbers.Real)
                else job.sources.histogram(value, prediction=True)
                for value in variation.values
            ]
        curve = Curve.through(variation.knots, [item.values - nominal.values for item in varied])
        own = varied[-1 if variation.knots else 0].variances
        noise = np.where(own > 0, own + nominal.variances, 0.0)[used]
        job.judge(
            name, nominal.values[used], (curve(1) - curve(0))[used], (curve(-1) - curve(0))[used], noise
        )
        curves.append((name, curve))
    fold = TemplateFold(nominal.values, nominal.variances, nominal.entries)
    return fold, [Morphing(curves, len(used))] if curves else []


@dataclass(frozen=True)
class _TrueVariable:
    """The table that a response's formulas see."""

    columns: Sequence[str]
    name: str = "the true bins"

    def find(self, name: str) -> str | None:
        return name if name in self.columns else None


def _response(job: Job, sample: Response) -> tuple[Fold, list[Stage]]:
    sources, true = job.sources, Binning(sample.true)
    scope = sources.scope(_TrueVariable(tuple(sample.true)))
    density, variations = scope.expression(sample.density, "density"), job.factor_formulas(scope)
    matrix = read_response(sample.matrix, true, sources.binning, sources.findings)
    fold = ResponseFold(
        matrix, true, density, variations, sources.settings.space, sources.included, job.measured
    )
    job.judge_fold(fold)
    return fold, []


_READERS: dict[type, Callable[[Job, Any], tuple[Fold, list[Stage]]]] = {
    Simulation: _simulation,
    Template: _template,
    Response: _response,
}


def _is_numbers(variation: Variation) -> bool:
    return all(isinstance(value, numbers.Real) for value in variation.values)


def _yields(job: Job, variations: Sequence[tuple[str, Variation]]) -> list[Stage]:
    curves = []
    for name, variation in variations:
        factors = [float(value) for value in variation.values]
        if not all(0 <= factor < math.inf and (factor or variation.knots) for factor in factors):
            raise InputError(
                f"The variation {name!r} is a factor on the yield, such as 1.02, and must be positive; not {factors}."
            )
        curves.append((name, yield_curve(variation.knots, factors)))
        shift = Curve.through(variation.knots, [np.array([factor - 1]) for factor in factors])
        job.judge(name, np.ones(1), shift(1) - shift(0), shift(-1) - shift(0))
    return [YieldVariations(curves, job.sources.binning.size)] if curves else []


def _scale(sources: ChannelSources, sample: Any) -> list[Stage]:
    settings, notes = sources.settings, sources.findings.notes
    table = None if sample.per_bin is None else sources.open(sample.per_bin)
    expression, columns = sources.scope(table).expression(sample.scale, "scale"), {}
    if table is not None:
        keys = leaves([expression], "column")
        if not keys:
            notes.append(f"The per-bin table {table.name} has no effect: scale uses none of its columns.")
        columns = read_per_bin(table, keys, sources.binning, sources.included, settings.definitions, notes)
    return [] if expression is ONE else [Scale(expression, columns, sources.binning.size, settings.space)]


def build_sample(
    sources: ChannelSources, name: str, sample: Any, tolerance: float, measured: float = 0.0
) -> Sample:
    variations = variations_of(sample)
    job = Job(sources, name, tolerance, measured, [item for item in variations if not _is_numbers(item[1])])
    # What can be wrong without a look at the events is found out first.
    factors = [*_scale(sources, sample), *_yields(job, [item for item in variations if _is_numbers(item[1])])]
    fold, own = next(read for kind, read in _READERS.items() if isinstance(sample, kind))(job, sample)
    modifiers = *own, *factors, *sources.settings.covariances.factors(sources.name, name)
    return Sample(name, fold, modifiers, sources.settings.space)
