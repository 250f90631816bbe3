"""The parameters as a vector, and the region that a fit is likely to visit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesfit.native import Floats, Ints


@dataclass(frozen=True)
class Space:
    """Names, start values and a finite box: the bounds where there are any, a guess elsewhere."""

    names: tuple[str, ...]
    start: Floats
    low: Floats
    high: Floats

    @cached_property
    def _index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names)}

    def indices(self, names: Sequence[str]) -> Ints:
        return np.array([self._index[name] for name in names], dtype=np.int64)

    def only(self, names: Sequence[str]) -> "Space":
        indices = self.indices(names)
        return Space(tuple(names), self.start[indices], self.low[indices], self.high[indices])

    def shrunk(self, share: float) -> "Space":
        """The box drawn in towards the start."""
        low, high = (self.start + share * (side - self.start) for side in (self.low, self.high))
        return Space(self.names, self.start, low, high)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Points in the box, many on its faces, where functions are at their hardest."""
        return self.low + (self.high - self.low) * rng.uniform(-0.2, 1.2, (count, len(self.names))).clip(0, 1)

    def steps(self, point: Floats) -> Floats:
        """Steps for central differences at a point."""
        width = np.where(self.high > self.low, self.high - self.low, np.abs(self.start) + (self.start == 0))
        return 6e-6 * np.maximum(np.clip(np.abs(point), 1e-2 * width, width), 1e-4 * np.abs(point))
