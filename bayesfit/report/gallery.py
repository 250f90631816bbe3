"""Which plots a report shows. The choice depends on the model and the results, never on the clock."""

import base64
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bayesfit.bayesian import compat
from bayesfit.errors import InputError
from bayesfit.formulas.expression import leaves
from bayesfit.formulas.scope import Scope
from bayesfit.frequentist import FitResult, scan
from bayesfit.inputs import open_table
from bayesfit.model import BuiltChannel, Model, built_of
from bayesfit.report import histograms, parameters, regions, style, truth
from bayesfit.report.arguments import labels_of, vector_of
from bayesfit.report.pictures import figure, rendered
from bayesfit.report.posterior import Draws
from bayesfit.report.reweighting import simulations_of

_WIDE = (10.8, 4.2)
_MOST = {"channels": 24, "detailed": 2, "rows": 30, "marginals": 12, "corner": 5, "pairs": 3, "chains": 3}
# In events visited: what a bin of one sample costs, what any evaluation costs, and all scans' allowance
# per evaluation and free parameter.
_PER_BIN, _PER_EVALUATION, _SCAN_BUDGET = 100, 10_000, 1_200_000
_EVENTS_FOR_DRAWS, _EVENTS_FOR_COVARIANCE = 100_000, 2_000_000


@dataclass(frozen=True)
class Picture:
    caption: str
    source: str
    size: tuple[float, float]


@dataclass
class Section:
    """Plots under one heading, and remarks on those that are not there."""

    title: str
    text: str
    pictures: list[Picture] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    small: bool = False
    """Whether the plots are drawn to stand three abreast."""

    def add(self, caption: str, size: tuple[float, float], draw: Callable[..., Any], rows: int = 1) -> None:
        """`draw` takes one axes, a pair if `rows` is 2, or the figure if it is 0."""
        try:
            with figure(size) as drawn:
                draw(drawn.subplots(rows, sharex=True, height_ratios=(3, 1)[:rows]) if rows else drawn)
                content = base64.b64encode(rendered(drawn, "svg")).decode()
        except InputError as error:
            self.remarks.append(f"Not drawn: {caption} {error}")
        else:
            self.pictures.append(Picture(caption, f"data:image/svg+xml;base64,{content}", size))

    def first(self, names: list[str], most: int, what: str) -> list[str]:
        if len(names) > most:
            self.remarks.append(f"Shown are {most} of {len(names)} {what}; bayesfit.plot draws any other.")
        return names[:most]


def _into(
    function: Callable[..., Any], keyword: str, *arguments: Any, **options: Any
) -> Callable[[Any], Any]:
    return lambda place: function(*arguments, **options, **{keyword: place})


class Gallery:
    """The plots of one run."""

    def __init__(self, model: Model, fit: FitResult, trace: Any, sampled_well: bool) -> None:
        self.model, self.fit, self.trace, self.sampled_well = model, fit, trace, sampled_well
        self.built, self.draws = built_of(model), Draws.of(trace)
        self.labels, self.levels = labels_of(self.built), sorted({fit.cl, 0.95})
        # What has no outside measurement is usually what the analysis is after.
        self.leading = sorted(
            self.built.free, key=lambda name: (name in self.built.constraints, name not in self.labels)
        )

    def steps(self) -> list[Callable[[], Section]]:
        return [self.data, self.intervals, self.marginals, self.pairs, self.truth, self.checks]

    def _label(self, name: str) -> str:
        return self.labels.get(name, name)

    def _views(self, channel: BuiltChannel, *, slices: bool) -> Iterator[tuple[str, dict[str, Any]]]:
        """A caption and the options for each way to look at a channel, the one with every bin first."""
        axes, own = channel.binning.axes, {"channel": channel.name}
        yield f"Channel {channel.name}{', every fitted bin' * (len(axes) > 1)}.", own
        if len(axes) == 1 or len(self.built.channels) > _MOST["detailed"] or not slices:
            return
        long = [name for name, edges in axes.items() if len(edges) > 4]
        for name in long[:4]:
            yield f"Channel {channel.name}, projected on {name}.", {**own, "observable": name}
        for held in [name for name, edges in axes.items() if 2 < len(edges) <= 4][:1]:
            for name, (low, high) in itertools.product(long[:2], itertools.pairwise(axes[held])):
                words = f"Channel {channel.name}: {name} for {low:g} ≤ {held} < {high:g}."
                yield words, {**own, "observable": name, "at": {held: (low + high) / 2}}

    def _size(self, options: dict[str, Any]) -> tuple[float, float]:
        channel = self.built.channels[options["channel"]]
        crowded = "observable" not in options and channel.size > 80
        return _WIDE if crowded and len(self.built.channels) <= _MOST["detailed"] else style.TALL

    def data(self) -> Section:
        channels = self.built.channels
        text = "The data over the reweighted simulation at the best fit"
        text += "." if self.built.statistic.measures_yield else ", scaled to the data's total."
        text += (
            " A residual is their difference over its standard deviation, with the simulation's part in it."
        )
        if any(channel.size < (channel.target >= 0).sum() for channel in channels.values()):
            text += " Bins that were merged are one point; along an observable it shows their mean."
        section = Section("Data and fit", text)
        for name in section.first(list(channels), _MOST["channels"], "channels"):
            for caption, options in self._views(channels[name], slices=True):
                draw = _into(histograms.data_and_fit, "axes", self.model, self.fit, **options)
                section.add(caption, self._size(options), draw, rows=2)
        return section

    def intervals(self) -> Section:
        section = Section(
            "Intervals",
            "The two kinds answer different questions, and agree where the posterior is nearly Gaussian and "
            "the priors are flat. An upright stroke marks an end at a bound.",
        )
        names = section.first([*self.fit.derived, *self.leading], _MOST["rows"], "parameters")
        names = [name for name in self.fit.values | self.fit.derived if name in names]
        draw = _into(parameters.intervals, "ax", self.fit, self.trace, parameters=names)
        section.add("Confidence and credible intervals.", parameters.rows_size(len(names)), draw)
        if constraints := self.built.constraints:
            pull = {k: abs(self.fit.values[k] - mean) / sigma for k, (mean, sigma) in constraints.items()}
            largest = section.first(sorted(pull, key=lambda k: -pull[k]), _MOST["rows"], "pulls, the largest")
            names = [name for name in constraints if name in largest]
            draw = _into(parameters.pulls, "ax", self.model, self.fit, self.trace, parameters=names)
            caption = "Pulls of the constrained parameters, over one and two σ of their constraints."
            section.add(caption, parameters.rows_size(len(names)), draw)
        return section

    @cached_property
    def _scans(self) -> list[tuple[str, ...]]:
        """The scans that fit into the budget, in which one of two parameters counts three times."""
        built = self.built
        if not self.fit.valid or built.calls_python or built.stepped:
            return []
        bins = sum(own.binning.size * len(own.prediction.samples) for own in built.channels.values())
        work = built.events_per_evaluation + _PER_BIN * bins + _PER_EVALUATION
        left, chosen = _SCAN_BUDGET / (work * len(built.free)), []
        names = [name for name in self.leading if name not in built.measurability.unmeasurable]
        pairs = list(itertools.combinations(names[:3], 2))[: _MOST["pairs"]]
        for wish in [*pairs[:1], *((name,) for name in names[: _MOST["marginals"]]), *pairs[1:]]:
            if (price := 3 ** (len(wish) - 1)) <= left:
                left -= price
                chosen.append(wish)
        return chosen

    def _scanned(self, names: tuple[str, ...], section: Section, ax: Any) -> None:
        found = scan(self.model, names, cl=self.levels, points=41 if len(names) == 1 else 25)
        (regions.profile if len(names) == 1 else regions.contours)(found, self.trace, ax)
        section.remarks += [note for note in found.notes if note not in section.remarks]

    def _marginal(self, name: str, ax: Any) -> None:
        entries = regions.marginal(ax, self.draws, name, self.levels) + regions.fit_marks(ax, self.fit, name)
        ax.set(xlabel=style.safe(self._label(name)), ylabel="relative to the peak")
        style.legend(ax, entries)

    def marginals(self) -> Section:
        section = Section(
            "One parameter at a time",
            "The posterior integrates over the other parameters, and the profile minimises over them.",
        )
        derived = [name for name in self.fit.derived if name in self.draws.chains]
        free = [name for name in self.leading if name not in self.built.constraints]
        names = [*free, *derived, *(name for name in self.leading if name not in free)]
        section.small = len(names) == 3 or len(names) > 4
        size = (4.0, 3.2) if section.small else style.SIZE
        for name in section.first(names, _MOST["marginals"], "parameters"):
            if (name,) in self._scans:
                caption = f"{self._label(name)}: the profile likelihood over the posterior."
                section.add(caption, size, partial(self._scanned, (name,), section))
            else:
                caption = f"{self._label(name)}: the posterior, with the fit."
                section.add(caption, size, partial(self._marginal, name))
        return section

    def pairs(self) -> Section:
        section = Section("Parameters together", "Regions of two parameters hold their level jointly.")
        if len(self.leading) < 2:
            return section
        for pair in (pairs := [wish for wish in self._scans if len(wish) == 2]):
            caption = f"{' and '.join(map(self._label, pair))}: confidence contours over credible regions."
            section.add(caption, style.TALL, partial(self._scanned, pair, section))
        if not pairs and self.fit.valid:
            section.remarks.append(
                "Profiles and confidence contours take long for this model. The command bayesfit scan draws them."
            )
        names = tuple(section.first(self.leading, _MOST["corner"], "parameters in the corner plot"))

        def corner(drawn: Figure) -> None:
            axes = drawn.subplots(len(names), len(names))
            regions.corner(self.trace, self.fit, parameters=names, cl=self.levels, axes=axes)

        section.add("The posterior, pair by pair.", regions.corner_size(len(names)), corner, rows=0)
        by_fit = not self.sampled_well and self.fit.valid and self.fit.covariance is not None
        options = {"parameters": self.built.free, "labels": self.labels}
        draw = _into(parameters.correlations, "ax", self.fit if by_fit else self.trace, **options)
        caption = f"Correlations, from the {'covariance of the fit' if by_fit else 'draws'}."
        section.add(caption, parameters.matrix_size(len(self.built.free)), draw)
        return section

    def _true_variable(self, channel: BuiltChannel, sample: str) -> str | None:
        """The weight's one column, or else the first whose name says that it is a true one."""
        given = simulations_of(self.model, channel.name)[sample]
        scope = Scope(self.built.parameters, self.model.define, open_table(given.events))
        columns = leaves([scope.expression(given.weight, "weight")], "column")
        named = [name for name in columns if any(word in name.lower() for word in ("true", "truth", "gen"))]
        return next(iter(columns if len(columns) == 1 else named), None)

    def truth(self) -> Section:
        section = Section(
            "The fitted true distribution",
            "The simulated events that take part in the fit, reweighted: the model's true distribution times "
            "the acceptance. It is no unfolding, and the band holds only what the parameters can change.",
        )
        vector, found = vector_of(self.built, self.fit), []
        for channel in self.built.channels.values():
            shares = channel.prediction.by_sample(vector)[:, 0]
            for sample, share in zip(channel.prediction.samples, shares, strict=True):
                if sample.fold.names and (events := sample.fold.entries.sum()) <= _EVENTS_FOR_COVARIANCE:
                    found.append((np.nan_to_num(channel.grouped(share).sum()), channel, sample.name, events))
        for _, channel, name, events in sorted(found, key=lambda item: -item[0])[:2]:
            try:
                variable = self._true_variable(channel, name)
            except InputError as error:
                section.remarks.append(f"Not drawn: sample {name}. {error}")
                continue
            if variable is not None:
                result = self.trace if self.sampled_well and events <= _EVENTS_FOR_DRAWS else self.fit
                options = {"channel": channel.name, "sample": name, "cl": self.fit.cl}
                draw = _into(truth.true_distribution, "ax", self.model, result, variable, **options)
                section.add(f"Sample {name} of channel {channel.name}, in {variable}.", style.SIZE, draw)
        return section

    def _chains(self, drawn: Figure) -> None:
        chains = self.draws.chains
        mixing = {name: np.nan_to_num(compat.r_hat(chains[name]), nan=np.inf) for name in self.built.free}
        names = sorted(mixing, key=lambda name: -mixing[name])[: _MOST["chains"]]
        for ax, name in zip(drawn.subplots(len(names), sharex=True, squeeze=False)[:, 0], names, strict=True):
            x = np.arange(0, chains[name].shape[1], -(-chains[name].shape[1] // 500))
            ax.plot(x, chains[name][:8, x].T, lw=0.5, alpha=0.8, marker="." if len(x) < 30 else "")
            ax.set_ylabel(style.safe(self._label(name)))
            ax.margins(x=0)
        ax.set_xlabel("draw")

    def checks(self) -> Section:
        section = Section(
            "Checks of the posterior",
            "The bands hold data replicated from the model, with the simulation's error in them; about one "
            "point in twenty should lie outside the 95% band. The chains should overlap and look like noise.",
        )
        stored = compat.group(self.trace, "prior_predictive") is not None
        for name in section.first(list(self.built.channels), 2 * _MOST["detailed"], "channels"):
            caption, options = next(self._views(self.built.channels[name], slices=False))
            for kind in ["posterior", "prior"][
                : 1 + (stored and len(self.built.channels) <= _MOST["detailed"])
            ]:
                draw = _into(histograms.predictive, "axes", self.model, self.trace, kind=kind, **options)
                section.add(f"{caption} Data replicated from the {kind}.", self._size(options), draw, rows=2)
        worst = ", for the parameters with the highest R̂" * (len(self.built.free) > _MOST["chains"])
        size = style.TALL if len(self.built.free) > 1 else (5.4, 2.6)
        section.add(f"The chains{worst}.", size, self._chains, rows=0)
        return section
