"""Integrating a density over each true bin, by Gauss–Legendre rules on panels that are chosen once.

The panels stay the same during a fit, so that the cost is smooth. They are therefore chosen for many values of the
parameters, and must be checked at those that are reported.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from bayesfit.errors import InputError
from bayesfit.formulas.enclosure import radii
from bayesfit.formulas.evaluation import evaluate
from bayesfit.formulas.expression import Expr, column
from bayesfit.native import Floats, Ints
from bayesfit.parameters.space import Space
from bayesfit.prediction.binning import Binning
from bayesfit.prediction.event_variations import FactorFormulas, read_variations
from bayesfit.prediction.events import Events

NODES = 8
_RADIUS = "\0radius"

# A panel's error may be this share of its true bin, plus this share of the whole prediction.
_OF_THE_BIN, _OF_THE_WHOLE = 1e-8, 1e-12
# A density that may exceed its values at the nodes by this factor may hide a line between them.
_HIDDEN_LINE = 1e3
# For a density that cannot be bounded, lines are looked for with this many panels.
_SEARCH_PANELS = 4096
_MOST_HALVINGS = 44
# Numbers are dense enough near zero to follow a pole there much further, as E**-0.9 needs.
_HALVINGS_AT_ZERO, _POLE = 350, 1e3
_MOST_LOCAL_PANELS = 8192
# For what moves with the parameters: over the whole range, and then in each box around the start.
_MOST_EVEN_PANELS, _MOST_PANELS_PER_BOX = 2048, 1024
_SHARES_OF_THE_BOX = (1, 0.1, 0.01)
_DRAWS, _MOST_AXES = 6, 8


def _gauss() -> tuple[Floats, Floats]:
    nodes, weights = legendre.leggauss(NODES)
    return (nodes + 1) / 2, weights / 2


def _lobatto() -> tuple[Floats, Floats]:
    """A rule of the same degree that also sees a panel's ends, from just inside."""
    polynomial = legendre.Legendre.basis(NODES)
    nodes = np.r_[-1, polynomial.deriv().roots().real, 1]
    return np.clip((nodes + 1) / 2, 1e-9, 1 - 1e-9), 1 / (NODES * (NODES + 1) * polynomial(nodes) ** 2)


_GAUSS, _LOBATTO = _gauss(), _lobatto()


@dataclass(frozen=True)
class Panels:
    """Intervals in rising order, each within one true bin."""

    low: Floats
    width: Floats
    bins: Ints
    halvings: Ints

    @classmethod
    def over(cls, edges: Floats, used: np.ndarray) -> "Panels":
        """One for each used bin; or, if a bin is positive and wide, one for each factor of two."""
        bins = np.flatnonzero(used)
        cuts = [
            np.geomspace(low, high, 1 + int(np.ceil(np.log2(high) - np.log2(low))))
            if 0 < 2 * low < high
            else np.array([low, high])
            for low, high in zip(edges[bins], edges[bins + 1], strict=True)
        ]
        bins = np.repeat(bins, [len(own) - 1 for own in cuts])
        low, width = np.hstack([own[:-1] for own in cuts]), np.hstack([np.diff(own) for own in cuts])
        return cls(low, width, bins, np.zeros_like(bins))

    def __len__(self) -> int:
        return len(self.low)

    def halved(self, chosen: np.ndarray) -> "Panels":
        old = np.repeat(np.arange(len(self)), 1 + chosen)
        width, is_second = (self.width / (1 + chosen))[old], np.diff(old, prepend=-1) == 0
        return Panels(self.low[old] + is_second * width, width, self.bins[old], (self.halvings + chosen)[old])

    def points(self, shares: Floats = _GAUSS[0]) -> Floats:
        return (self.low[:, None] + self.width[:, None] * shares).ravel()

    def weights(self) -> Floats:
        return np.outer(self.width, _GAUSS[1]).ravel()


class Integrand:
    """A density times its variations. `acceptance` is what one unit of each true bin adds to the prediction."""

    def __init__(
        self,
        density: Expr,
        true: Binning,
        variations: Sequence[FactorFormulas],
        acceptance: Floats,
        space: Space,
    ) -> None:
        ((variable, centres),) = true.centres().items()
        self.density, self.variable, self.variations = density, variable, variations
        self.acceptance, self.space = acceptance, space
        (radius,) = radii([density], {column(variable): column(_RADIUS)})
        # Python functions and some operations have no bound on any disc, however small.
        points = {variable: centres, _RADIUS: 0 * centres}
        bounded = np.isfinite(evaluate(radius, points, len(centres), self._named(space.start))).any()
        self._radius = radius if bounded else None

    def _named(self, values: Floats) -> dict[str, float]:
        return dict(zip(self.space.names, values, strict=True))

    def _at(self, panels: Panels, shares: Floats, values: Floats) -> Floats:
        points, named = panels.points(shares), self._named(values)
        events = Events({self.variable: points}, np.array([0, len(points)]))
        result = evaluate(self.density, events.columns, events.size, named)
        numbered, variations = read_variations(events, self.variations, [])
        for variation in variations:
            result = result * variation.factors(numbered, named[variation.name])
        return result.reshape(len(panels), -1)

    @np.errstate(all="ignore")
    def integrals(self, panels: Panels, values: Floats) -> Floats:
        """By true bin."""
        by_panel = self._at(panels, _GAUSS[0], values) @ _GAUSS[1] * panels.width
        return np.bincount(panels.bins, by_panel, len(self.acceptance)).astype(float)

    @np.errstate(all="ignore")
    def too_wide(self, panels: Panels, values: Floats) -> np.ndarray:
        """Which panels are worth halving. None is if the density is not finite."""
        parts = 1 if self._radius is not None else max(_SEARCH_PANELS // len(panels), 1)
        seen = self._at(panels, _GAUSS[0], values)
        finer = self._at(panels, (np.arange(parts)[:, None] + _LOBATTO[0]).ravel() / parts, values)
        if not np.isfinite(seen).all():
            return np.zeros(len(panels), bool)
        worth = panels.width * self.acceptance[panels.bins]
        error = worth * np.abs(seen @ _GAUSS[1] - finer @ np.tile(_LOBATTO[1] / parts, parts))
        sizes = np.bincount(panels.bins, worth * (np.abs(seen) @ _GAUSS[1]))
        allowed = _OF_THE_BIN * sizes[panels.bins] + _OF_THE_WHOLE * sizes.sum()
        doubtful = ~(error <= allowed)
        if self._radius is not None:
            discs = {self.variable: panels.low + panels.width / 2, _RADIUS: panels.width / 2}
            reach = evaluate(self._radius, discs, len(panels), self._named(values))
            doubtful |= ~((reach <= _HIDDEN_LINE * np.abs(seen).max(axis=1)) | (worth * reach <= allowed))
        resolved = panels.width > 1e3 * np.spacing(np.abs(panels.low))
        return doubtful & resolved & (panels.halvings < _MOST_HALVINGS)

    def adapted(self, panels: Panels, values: Floats) -> Panels:
        """The panels, halved wherever the density at these values needs it."""
        most = 2 * len(panels) + _MOST_LOCAL_PANELS
        while len(panels) < most and (chosen := self.too_wide(panels, values)).any():
            panels = panels.halved(chosen)
        return panels

    @np.errstate(all="ignore")
    def graded_to_zero(self, panels: Panels, probes: Floats) -> Panels:
        """The panels, halved far down to zero if the density has a pole there at one of the probes."""
        if not (first := panels.low == 0).any():
            return panels
        further = np.array([_MOST_HALVINGS, _HALVINGS_AT_ZERO]) - panels.halvings[first]
        widths = panels.width[first] * 0.5**further
        pair = Panels(np.zeros(2), widths, np.zeros(2, np.int64), np.zeros(2, np.int64))
        now, then = np.abs([self._at(pair, _GAUSS[0][:1], values)[:, 0] for values in probes]).T
        # A product such as E**-5 * exp(-1 / E) has no value that far down.
        if (then > _POLE * now).any() and not (np.isnan(then) & ~np.isnan(now)).any():
            for _ in range(further[1]):
                panels = panels.halved(panels.low == 0)
        return panels

    def converged(self, panels: Panels, values: Floats) -> Floats:
        """The integrals by true bin, with the panels halved as often again as they need."""
        anew = Panels(panels.low, panels.width, panels.bins, np.zeros_like(panels.halvings))
        return self.integrals(self.adapted(anew, values), values)


def planned(integrand: Integrand, edges: Floats, nonlinear: Sequence[str]) -> Panels:
    """Panels that serve at the start values, and as far around them as a bounded number can."""
    space, rng = integrand.space, np.random.default_rng(0)
    panels = integrand.adapted(Panels.over(edges, integrand.acceptance > 0), space.start)
    # The other parameters cannot move a feature, but may hide one at their start values.
    for values in rng.uniform(space.low, space.high, (2, len(space.names))):
        values[space.indices(nonlinear)] = space.only(nonlinear).start
        with suppress(InputError):
            panels = integrand.adapted(panels, values)
    boxes = [_probes(space.shrunk(share), nonlinear, rng) for share in _SHARES_OF_THE_BOX]
    with suppress(InputError):
        panels = integrand.graded_to_zero(panels, np.vstack([space.start, *boxes]))
    panels, failing = _evenly_halved(integrand, panels, np.vstack(boxes), everywhere=True)
    for probes in boxes if failing else ():
        panels, _ = _evenly_halved(integrand, panels, probes, everywhere=False)
    return panels


def _probes(box: Space, nonlinear: Sequence[str], rng: np.random.Generator) -> Floats:
    indices = box.indices(nonlinear[:_MOST_AXES])
    ends = np.tile(box.start, (2, len(indices), 1))
    ends[:, np.arange(len(indices)), indices] = box.low[indices], box.high[indices]
    return np.vstack([*ends, box.draw(rng, _DRAWS)])


def _evenly_halved(
    integrand: Integrand, panels: Panels, probes: Floats, *, everywhere: bool
) -> tuple[Panels, bool]:
    """A line that fails at two probes may also lie between them, so all panels there are halved alike.

    Also returns whether some probe still fails.
    """

    def too_wide(values: Floats) -> np.ndarray:
        try:
            return integrand.too_wide(panels, values)
        except InputError:  # a Python function need not be defined all over the box
            return np.zeros(len(panels), bool)

    most = len(panels) + (_MOST_EVEN_PANELS if everywhere else _MOST_PANELS_PER_BOX)
    while (failures := np.array([too_wide(values) for values in probes])).any():
        probes, failing = probes[failures.any(axis=1)], np.flatnonzero(failures.any(axis=0))
        chosen = panels.halvings <= panels.halvings[failing].min()
        if not everywhere:
            chosen[: failing[0]] = chosen[failing[-1] + 1 :] = False
        if len(panels) + chosen.sum() > most:
            return panels, True
        panels = panels.halved(chosen)
    return panels, False
