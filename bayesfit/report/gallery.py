"""Which plots a report shows. The choice depends on the model and the results, never on the clock."""

import itertools
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bayesfit.bayesian import compat
from bayesfit.errors import InputError
from bayesfit.frequentist.scanning import scan_around
from bayesfit.model import BuiltChannel, Response, Template
from bayesfit.report import correlations, histograms, parameters, regions, style, truth
from bayesfit.report.arguments import labels_of, vector_of
from bayesfit.report.reweighting import Reweighting
from bayesfit.report.section import Run, Section, into
from bayesfit.report.systematics import Systematics

_WIDE = (10.8, 4.2)
_MOST = {
    "channels": 24,
    "detailed": 2,
    "marginals": 12,
    "nuisances": 3,
    "corner": 5,
    "pairs": 3,
    "chains": 3,
    "pulls": 15,
}
_SCAN_BUDGET = 1_200_000
"""All scans' allowance, in events visited per evaluation and free parameter."""
_EVENTS_FOR_DRAWS, _EVENTS_FOR_COVARIANCE = 100_000, 2_000_000
_CROWDED_BINS, _FINE_GRID = 80, 71


class Gallery:
    """The plots of one run."""

    def __init__(self, run: Run) -> None:
        self.run, self.model, self.fit, self.built, self.draws = run, run.model, run.fit, run.built, run.draws
        self.systematics, self.levels = Systematics(run), sorted({run.fit.cl, 0.95})

    def steps(self) -> list[Callable[[], Section]]:
        more = self.systematics
        first = [self.data, more.before_and_after, self.intervals, more.limit, more.impacts, more.variations]
        return [*first, self.marginals, self.pairs, self.truth, self.checks]

    @cached_property
    def leading(self) -> list[str]:
        """The free parameters, by how much they matter. Of many with a constraint, only the first few."""
        constraints, name = self.built.constraints, self.systematics.name
        main = [other for other in self.run.leading if other == name or other not in constraints]
        rest = [
            other
            for other in dict.fromkeys([*self.systematics.ranking, *self.run.leading])
            if other not in main
        ]
        return main + (rest if len(self.built.free) <= _MOST["marginals"] else rest[: _MOST["nuisances"]])

    def _views(self, channel: BuiltChannel, *, slices: bool) -> Iterator[tuple[str, dict[str, Any]]]:
        """A caption and the options for each way to look at a channel, the one with every bin first."""
        axes, own = channel.binning.axes, {"channel": channel.name}
        yield f"Channel {channel.name}{', every fitted bin' if len(axes) > 1 else ''}.", own
        if len(axes) == 1 or len(self.built.channels) > _MOST["detailed"] or not slices:
            return
        long = [name for name, edges in axes.items() if len(edges) > 4]
        for name in long[:4]:
            yield f"Channel {channel.name}, projected on {name}.", {**own, "observable": name}
        for held in [name for name, edges in axes.items() if 2 < len(edges) <= 4][:1]:
            edges, finite = axes[held], channel.binning.finite_axes[held]
            for name, i in itertools.product(long[:2], range(len(edges) - 1)):
                words = f"Channel {channel.name}: {name} for {edges[i]:g} ≤ {held} < {edges[i + 1]:g}."
                yield words, {**own, "observable": name, "at": {held: finite[i : i + 2].mean()}}

    def _size(self, options: dict[str, Any]) -> tuple[float, float]:
        channel = self.built.channels[options["channel"]]
        crowded = "observable" not in options and channel.size > _CROWDED_BINS
        return _WIDE if crowded and len(self.built.channels) <= _MOST["detailed"] else style.TALL

    def data(self) -> Section:
        channels = self.built.channels
        shapes = [not channel.statistic.measures_yield for channel in channels.values()]
        text = f"The {'Asimov ' if self.built.is_asimov else ''}data over the prediction at the best fit"
        if any(shapes):
            text += ", scaled to the data's total" + (
                "" if all(shapes) else " where only shapes are measured"
            )
        text += (
            ". A residual is their difference over its standard deviation, with the simulation's part in it."
        )
        if self.built.covariances:
            text += " The covariances are in it too, and make neighbouring residuals move together."
        if any(channel.size < (channel.target >= 0).sum() for channel in channels.values()):
            text += " Bins that were merged are one point; along an observable it shows their mean."
        section = Section("Data and fit", text)
        for name in section.first(list(channels), _MOST["channels"], "channels"):
            for caption, options in self._views(channels[name], slices=True):
                draw = into(histograms.data_and_fit, "axes", self.model, self.fit, **options)
                section.add(caption, self._size(options), draw, rows=2)
        return section

    def intervals(self) -> Section:
        section = Section(
            "Intervals",
            "The two kinds answer different questions, and agree where the posterior is nearly Gaussian and "
            "the priors are flat. An upright stroke marks an end at a bound.",
        )
        fit, table = self.fit, self.run.table
        names = parameters.leading_names(fit, _MOST["marginals"])
        words = [style.safe(self.run.label(name), 32) for name in names]
        draw = into(parameters.draw_intervals, "ax", fit, table, names, words)
        section.add("Confidence and credible intervals.", parameters.rows_size(len(names)), draw)
        if count := min(len(self.built.constraints), _MOST["pulls"]):
            draw = into(parameters.draw_pulls, "ax", self.built, fit, table, None, most=count)
            caption = "Pulls of the constrained parameters, over one and two σ of their constraints."
            section.add(caption, parameters.rows_size(count), draw)
        return section

    @cached_property
    def _scans(self) -> list[tuple[str, ...]]:
        """The scans that fit into the budget, in which one of two parameters counts three times."""
        built = self.built
        if not self.run.can_refit:
            return []
        left, chosen = _SCAN_BUDGET / (self.run.work * len(built.free)), []
        names = [name for name in self.leading if name not in built.measurability.unmeasurable]
        pairs = list(itertools.combinations(names[:3], 2))[: _MOST["pairs"]]
        for wish in [*pairs[:1], *((name,) for name in names[: _MOST["marginals"]]), *pairs[1:]]:
            if (price := 3 ** (len(wish) - 1)) <= left:
                left -= price
                chosen.append(wish)
        return chosen

    def _scanned(self, names: tuple[str, ...], section: Section, ax: Any) -> None:
        # A grid over all free parameters needs no fits, and can be fine enough for a thin valley.
        points = _FINE_GRID if len(names) == len(self.built.free) else 41 if len(names) == 1 else 25
        found = scan_around(
            self.model, self.fit._landscape, names, cl=self.levels, points=points, ranges=None
        )
        (regions.profile if len(names) == 1 else regions.contours)(found, self.draws, ax)
        section.note(found.notes, self.fit.notes)

    def _marginal(self, name: str, ax: Any) -> None:
        entries = regions.marginal(
            ax, self.draws, name, self.levels, [name] if self.draws.spans_decades(name) else []
        )
        entries += regions.fit_marks(ax, self.fit, name)
        ax.set(xlabel=style.safe(self.run.label(name)), ylabel="relative to the peak")
        if ax.get_xscale() == "linear":
            ax.locator_params(axis="x", nbins=4)
        style.legend(ax, entries, style.title(expected=self.fit.expected))

    def marginals(self) -> Section:
        section = Section(
            "One parameter at a time",
            "The posterior integrates over the other parameters, and the profile minimises over them.",
        )
        derived = [name for name in self.fit.derived if name in self.draws.chains]
        free = [name for name in self.leading if name not in self.built.constraints]
        names = [*free, *derived, *(name for name in self.leading if name not in free)]
        section.small = len(names) == 3 or len(names) > 4
        if hidden := len(self.built.free) - len(self.leading):
            section.remarks.append(
                f"Not shown are {hidden:,} more constrained parameters; bayesfit.plot draws any."
            )
        size = (4.0, 3.2) if section.small else style.SIZE
        for name in section.first(names, _MOST["marginals"], "parameters"):
            if (name,) in self._scans:
                caption = f"{self.run.label(name)}: the profile likelihood over the posterior."
                section.add(caption, size, partial(self._scanned, (name,), section))
            else:
                caption = f"{self.run.label(name)}: the posterior, with the fit."
                section.add(caption, size, partial(self._marginal, name))
        if self.run.can_refit and any((name,) not in self._scans for name in free[: _MOST["marginals"]]):
            section.remarks.append("Where a profile is missing, bayesfit scan draws it.")
        return section

    def pairs(self) -> Section:
        section = Section("Parameters together", "Regions of two parameters hold their level jointly.")
        if len(self.leading) < 2:
            return section
        for pair in (pairs := [wish for wish in self._scans if len(wish) == 2]):
            caption = f"{' and '.join(map(self.run.label, pair))}: confidence contours over credible regions."
            section.add(caption, style.TALL, partial(self._scanned, pair, section))
        if not pairs and self.fit.valid:
            section.remarks.append(
                f"{'Confidence' if self._scans else 'Profiles and confidence'} contours take long for this model. "
                "The command bayesfit scan draws them."
            )
        names = tuple(section.first(self.leading, _MOST["corner"], "parameters in the corner plot"))

        def corner(drawn: Figure) -> None:
            axes = drawn.subplots(len(names), len(names))
            regions.corner(self.draws, self.fit, parameters=names, cl=self.levels, axes=axes)

        section.add("The posterior, pair by pair.", regions.corner_size(len(names)), corner, rows=0)
        by_fit = not self.run.sampled_well and self.fit.valid and self.fit.covariance is not None
        count = min(len(self.built.free), parameters.MOST_ROWS)
        options = {
            "parameters": self.built.free if count == len(self.built.free) else None,
            "labels": labels_of(self.built),
        }
        draw = into(correlations.correlations, "ax", self.fit if by_fit else self.draws, **options)
        caption = f"Correlations, from the {'covariance of the fit' if by_fit else 'draws'}."
        section.add(caption, correlations.matrix_size(count), draw)
        return section

    def truth(self) -> Section:
        section = Section(
            "The fitted true distribution",
            "The simulated events that take part in the fit, reweighted: the model's true distribution times "
            "the acceptance. It is no unfolding, and the band holds only what the parameters can change.",
        )
        described = (item for channel in self.model.channels.values() for item in channel.samples.values())
        if any(isinstance(item, Response) for item in described):
            section.text += " For a response matrix it is the density itself."
        vector, found = vector_of(self.built, self.fit), []
        for channel in self.built.channels.values():
            shares = channel.prediction.by_sample(vector)[:, 0]
            for sample, share in zip(channel.prediction.samples, shares, strict=True):
                given, events = (
                    self.model.channels[channel.name].samples[sample.name],
                    sample.fold.entries.sum(),
                )
                if sample.fold.names and not isinstance(given, Template) and events <= _EVENTS_FOR_COVARIANCE:
                    found.append((np.nan_to_num(channel.grouped(share).sum()), channel, sample.name, events))
        for _, channel, name, events in sorted(found, key=lambda item: -item[0])[:2]:
            try:
                variable = Reweighting(self.model, None, channel.name, name, None).likely_variable()
            except InputError as error:
                section.remarks.append(f"Not drawn: sample {name}. {error}")
                continue
            if variable is not None:
                result = self.run.trace if self.run.sampled_well and events <= _EVENTS_FOR_DRAWS else self.fit
                options = {"channel": channel.name, "sample": name, "cl": self.fit.cl}
                draw = into(truth.true_distribution, "ax", self.model, result, variable, **options)
                section.add(f"Sample {name} of channel {channel.name}, in {variable}.", style.SIZE, draw)
        return section

    def _chains(self, drawn: Figure) -> None:
        chains = self.draws.chains
        mixing = self.run.table["r_hat"][list(self.built.free)].fillna(np.inf).to_dict()
        names = sorted(mixing, key=lambda name: -mixing[name])[: _MOST["chains"]]
        for ax, name in zip(drawn.subplots(len(names), sharex=True, squeeze=False)[:, 0], names, strict=True):
            x = np.arange(0, chains[name].shape[1], -(-chains[name].shape[1] // 500))
            ax.plot(x, chains[name][:8, x].T, lw=0.5, alpha=0.8, marker="." if len(x) < 30 else "")
            if self.draws.spans_decades(name):
                ax.set_yscale("log")
            ax.set_title(style.safe(self.run.label(name)), loc="left", fontsize="medium", pad=3)
            ax.margins(x=0)
        ax.set_xlabel("draw")

    def checks(self) -> Section:
        section = Section(
            "Checks of the posterior",
            "The bands hold data replicated from the model, with the simulation's error in them; about one "
            "point in twenty should lie outside the 95% band. The chains should overlap and look like noise.",
        )
        stored = compat.group(self.run.trace, "prior_predictive") is not None
        for name in section.first(list(self.built.channels), 2 * _MOST["detailed"], "channels"):
            caption, options = next(self._views(self.built.channels[name], slices=False))
            for kind in ["posterior", "prior"][
                : 1 + (stored and len(self.built.channels) <= _MOST["detailed"])
            ]:
                draw = into(histograms.predictive, "axes", self.model, self.run.trace, kind=kind, **options)
                section.add(f"{caption} Data replicated from the {kind}.", self._size(options), draw, rows=2)
        worst = ", for the parameters with the highest R̂" if len(self.built.free) > _MOST["chains"] else ""
        size = style.TALL if len(self.built.free) > 1 else (5.4, 2.6)
        section.add(f"The chains{worst}.", size, self._chains, rows=0)
        return section
