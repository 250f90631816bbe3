"""Modes where the simulation is blind, which get no share of the posterior."""

from dataclasses import dataclass, field

import numpy as np

from bayesfit.bayesian.density import Density
from bayesfit.machine import mapped
from bayesfit.native import Floats, Ints
from bayesfit.optimize.search import Landscape

_ON_THE_WAY = (0.05, 0.15, 0.3, 0.45, 0.6, 0.8)
_VALLEY = 0.5
"""By how much the log density must fall between a point and the main peak for the two to be separate."""
_BLIND = 0.01
"""The share of blind draws that makes a run bad."""
_TESTED = 1000
_NAMED = 4


@dataclass
class Artefacts:
    """A point belongs to an artefact if a valley separates it from every peak that counts, and it is blind or lies
    on an artefact's flank.

    A blind shoulder of a peak that counts is none: cutting it off would be arbitrary, so it stays and spoils the
    verdict. Points are rows of unbounded coordinates.
    """

    density: Density
    landscape: Landscape
    axes: Ints
    """The coordinates in which the way to a peak is taken."""
    counted: list[Floats]
    """The peaks at which the simulation sees."""
    peaks: list[Floats] = field(default_factory=list)
    """Of the artefacts known so far."""

    def is_blind(self, points: Floats) -> np.ndarray:
        if not len(points):
            return np.zeros(0, bool)
        threads = min(self.density.threads, len(points)) if self.density.built.worth_threads else 1
        parts = np.array_split(self.density.vectors(points), threads)
        return np.concatenate(mapped(self.landscape.problem.is_blind, parts, threads))

    def _behind_valleys(self, points: Floats, peaks: list[Floats]) -> np.ndarray:
        """Whether the density dips on the way from a point to each of the peaks."""

        def height(u: Floats) -> Floats:
            return self.density.log_density(u) - self.density.log_jacobian(u)

        found, floors = np.ones(len(points), bool), height(points) - _VALLEY
        moving = np.isin(np.arange(points.shape[1]), self.axes) | (not len(self.axes))
        for peak in peaks:
            way = moving * (peak - points[found])
            found[found] = (
                np.min([height(points[found] + t * way) for t in _ON_THE_WAY], axis=0) < floors[found]
            )
        return found

    def admit(self, peak: Floats) -> bool:
        """Note a peak as an artefact or as one that counts, and say whether it is the former.

        Where all peaks are blind, none is an artefact.
        """
        if not self.is_blind(peak[None])[0]:
            self.counted.append(peak)
        elif not self.landscape.only_blind and self._behind_valleys(peak[None], self.counted)[0]:
            self.peaks.append(peak)
            return True
        return False

    def among(self, points: Floats, suspects: np.ndarray | None = None) -> Ints:
        """The rows that belong to an artefact, of all or of the suspects."""
        rows = np.arange(len(points)) if suspects is None else np.flatnonzero(suspects)
        if not self.peaks:
            return rows[:0]
        rows = rows[self._behind_valleys(points[rows], self.counted)]
        return rows[self.is_blind(points[rows]) | ~self._behind_valleys(points[rows], self.peaks)]

    def notes(self) -> list[str]:
        if not self.peaks:
            return []
        built = self.density.built
        names = [built.free[j] for j in self.axes] or built.free
        values = built.named(self.density.vectors(self.peaks[0][None])[0])
        where = ", ".join(f"{name} = {values[name]:.3g}" for name in names[:_NAMED])
        return [
            f"A mode at {where} gets no share: it is an artefact, where the simulation is blind because few events "
            "carry the weight."
        ]

    def faults(self, draws: Floats) -> list[str]:
        """Of draws indexed by chain and draw."""
        points = draws.reshape(-1, draws.shape[2])
        share = self.is_blind(points[:: -(-len(points) // _TESTED)]).mean()
        if share <= _BLIND:
            return []
        return [
            f"At {share:.0%} of the draws the simulation is blind: so few events carry the weight that any data would "
            "fit. Use marginal=True, simulate more events, or narrow the bounds."
        ]
