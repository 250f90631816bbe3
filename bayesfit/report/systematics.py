"""The sections of a report on a model with constraints: yields, impacts, the limit, and variations."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bayesfit.display import Grid, rounded
from bayesfit.errors import InputError
from bayesfit.model import BuiltChannel
from bayesfit.report import before_after, review, style, variations
from bayesfit.report.arguments import labels_of
from bayesfit.report.section import Run, Section, into
from bayesfit.report.uncertainty import Estimate, Knowledge, yields
from bayesfit.report.views import View, view_of
from bayesfit.studies.breakdown import breakdown_of
from bayesfit.studies.cls import upper_limit
from bayesfit.studies.cls_result import UpperLimit
from bayesfit.studies.impacts import impacts_of
from bayesfit.studies.local_fit import local_fit

_MOST = {"channels": 8, "tables": 24, "samples": 8}
# In events visited: the allowance of each section, and what it takes, in evaluations.
_BUDGET, _PER_IMPACT, _PER_LIMIT = 1e9, 40, 2000
_READABLE_BINS = 30
_SLOW_IMPACTS = "Impacts take long for this model. The command bayesfit impacts finds them."


def _text(estimate: Estimate) -> str:
    value, error = estimate
    if not error > 1e-6 * abs(value):
        return style.minus(rounded(value, min(abs(value) / 10, 10)))
    return style.minus(f"{rounded(value, error)} ± {rounded(error, error)}")


def _projection(channel: BuiltChannel) -> str | None:
    """The observable with the most bins, if all bins in a row would be too many to read."""
    axes = channel.binning.axes
    return max(axes, key=lambda name: len(axes[name])) if channel.size > _READABLE_BINS else None


class Systematics:
    def __init__(self, run: Run) -> None:
        self.run, self.built = run, run.built
        measurable = (name for name in run.leading if name not in self.built.measurability.unmeasurable)
        self.applies = bool(self.built.constraints or self.built.covariances)
        self.name = next(measurable, None) if self.applies else None
        """The parameter of interest."""

    def _yields(self, channel: BuiltChannel, stages: list[Knowledge]) -> Grid:
        columns = [yields(self.built, channel, known) for known in stages]
        rows = [[name, *(_text(samples[name]) for samples, _ in columns)] for name in columns[0][0]]
        if channel.prediction.offset:
            shifts = [
                Estimate(total.value - sum(x for x, _ in samples.values()), 0) for samples, total in columns
            ]
            rows.append(["shift by covariances", *map(_text, shifts)])
        count = float(channel.counts.sum())
        data = f"{count:.0f}" if count.is_integer() else _text(Estimate(count, 0))
        rows.append(["total", *(_text(total) for _, total in columns)])
        rows.append(["Asimov data" if self.built.is_asimov else "data", *[style.minus(data)] * 2])
        return Grid(["sample", "before the fit", "after the fit"], rows)

    def before_and_after(self) -> Section:
        run, channels = self.run, self.built.channels
        section = Section(
            "Before and after the fit",
            "Before the fit, constrained parameters are at their outside measurements and the others at their "
            "start. Bands and errors hold the parameters' uncertainty, the simulation's, and any covariances.",
        )
        if not self.applies:
            return section
        if not all(channel.statistic.measures_yield for channel in channels.values()):
            section.text += " A channel that measures only shapes is scaled to its data's total."

        def draw(view: View, column: int, axes: Any) -> None:
            # Each stage is a picture of its own, on the scale that both share.
            grid = Figure().subplots(2, 2)
            grid[:, column] = axes
            before_after.draw_stages(self.built, run.fit, stages, view, grid)

        stages = [Knowledge.before(self.built), Knowledge.after(self.built, run.fit)]
        for name in section.first(list(channels), _MOST["channels"], "channels"):
            view = view_of(channels[name], _projection(channels[name]), None)
            for column, when in enumerate(("before", "after")):
                section.add(
                    f"Channel {name}, {when} the fit.", style.TALL, partial(draw, view, column), rows=2
                )
        with np.errstate(all="ignore"):
            section.tables = [
                (f"Yields in channel {name}", self._yields(channels[name], stages))
                for name in list(channels)[: _MOST["tables"]]
            ]
        if len(channels) > _MOST["tables"]:
            section.remarks.append(f"The tables are those of the first {_MOST['tables']} channels.")
        return section

    def _affordable(self, evaluations: float) -> bool:
        # Each step of a profile also multiplies by the covariance of all parameters.
        return (
            self.run.can_refit and evaluations * (self.run.work + len(self.built.free) ** 2 / 10) <= _BUDGET
        )

    @cached_property
    def _taken_apart(self) -> tuple[Any, Any] | str:
        """The ranking, if it is quick enough, and the breakdown; or why there are none."""
        run = self.run
        if self.name is None or not run.fit.valid:
            return ""
        if not run.can_refit:
            return _SLOW_IMPACTS
        try:
            fit = local_fit(run.model, self.name, run.fit._landscape)
            parts = breakdown_of(fit)
            parts.attrs.setdefault("labels", labels_of(self.built))
            if not (self.built.constraints and self._affordable(_PER_IMPACT * len(self.built.free))):
                return None, parts
            return impacts_of(fit, run.trace if run.sampled_well else None), parts
        except InputError as error:
            return str(error)

    @property
    def ranking(self) -> list[str]:
        """The other parameters by their impact, if that is known."""
        found = self._taken_apart
        return [] if isinstance(found, str) or found[0] is None else list(found[0].index)

    def impacts(self) -> Section:
        label = self.run.label(self.name or "")
        section = Section(
            f"What limits the precision of {label}",
            "An impact is how far the best fit moves when another parameter is held one error from its own. "
            "Impacts are correlated. The parts of the breakdown are not, and their squares add up.",
        )
        if isinstance(found := self._taken_apart, str):
            section.remarks += [found] if found else []
            return section
        ranking, parts = found
        if ranking is None:
            section.text = "The parts of the error are independent, and their squares add up."
            section.remarks += [_SLOW_IMPACTS] if self.built.constraints else []
        elif len(ranking):
            section.add(
                "Pulls and ranked impacts.",
                review.ranking_size(len(ranking)),
                into(review.impacts, "ax", ranking),
            )
            section.note(ranking.attrs["notes"], self.run.fit.notes)
        size = review.breakdown_size(len(parts))
        section.add(f"The error of {label}, by its sources.", size, into(review.breakdown, "ax", parts))
        section.note(parts.attrs["notes"], self.run.fit.notes)
        return section

    @cached_property
    def _limit(self) -> UpperLimit | str:
        """The CLs limit on a parameter whose zero may mean no signal; or why there is none."""
        run, name = self.run, self.name
        if name is None or not run.fit.valid or name in self.built.constraints:
            return ""
        is_strength = self.built.parameters[name].bounds[0] == 0 and name not in self.built.nonlinear
        if not (is_strength or name == run.model.poi):
            return ""
        if not self._affordable(_PER_LIMIT):
            return "The limit takes long for this model. The command bayesfit limit --method cls finds it."
        try:
            found = upper_limit(
                run.model, name, trace=run.trace if run.sampled_well else None, progress=False
            )
        except InputError as error:
            return str(error)
        is_clear = run.fit.values[name] > 2.5 * found.expected[2]  # about 5σ
        return "" if is_clear and name != run.model.poi else found

    @property
    def limit_text(self) -> str:
        """The limit in a sentence, if the result does not keep clear of zero."""
        found = self._limit
        if isinstance(found, str) or not found.valid or not math.isfinite(found.observed):
            return ""
        if self.run.fit.values[found.parameter] > 1.5 * found.expected[2]:  # about 3σ
            return ""
        observed, median = (
            rounded(x, x / 10).replace("inf", "∞") for x in (found.observed, found.expected[2])
        )
        return (
            f"{found.label} < {observed} at {style.level_text(found.cl)} by asymptotic CLs; "
            f"without a signal, {median} is expected."
            + (" Read the notes under its curve." if set(found.notes) - set(self.run.fit.notes) else "")
        )

    def limit(self) -> Section:
        section = Section(
            f"Upper limit on {self.run.label(self.name or '')}",
            "Values at which CLs lies below the line are excluded. The bands show what is expected at zero.",
        )
        if isinstance(found := self._limit, str):
            section.remarks += [found] if found else []
        else:
            section.add("The CLs curve.", style.TALL, into(review.cls, "ax", found))
            section.note(found.notes, self.run.fit.notes)
        return section

    def variations(self) -> Section:
        run = self.run
        section = Section(
            "Variations",
            "How each sample changes when one nuisance parameter is a σ above or below its outside measurement.",
        )
        found: list[tuple[float, str, str, Callable[[Any], Any]]] = []
        best, start = self.built.vector(run.fit.values), Knowledge.before(self.built).vector
        for name, channel in self.built.channels.items():
            fitted, first = (np.abs(channel.prediction.by_sample(x)[:, 0]).sum(axis=1) for x in (best, start))
            for sample, after, before in zip(channel.prediction.samples, fitted, first, strict=True):
                varied = len(variations.varied_by(run.model, name, sample))
                if varied and max(after, before) > 0 and 2 * varied * sample.fold.visited <= _BUDGET:
                    # A signal that the fit has put at zero is shown as it starts.
                    values = run.fit if after > 1e-6 * before else None
                    draw = into(
                        variations.variations,
                        "ax",
                        run.model,
                        values,
                        channel=name,
                        sample=sample.name,
                        observable=_projection(channel),
                    )
                    share = math.inf if self.name in sample.names else after / fitted.sum() if after else 0.0
                    found.append((share, name, sample.name, draw))
        found.sort(key=lambda item: -item[0])
        for _, name, sample_name, draw in section.first(
            found, _MOST["samples"], "varied samples, the largest"
        ):
            section.add(f"Sample {sample_name} of channel {name}.", style.SIZE, draw)
        return section
