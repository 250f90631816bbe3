"""Doubts about a variation: one-sided, far larger than its sample, or mostly the simulation's noise."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from bayesfit.native import Floats

_DOUBTS = {
    "one-sided": (
        "One-sided variations, whose up and down move the sample the same way: {}. Such a parameter can have two "
        "minima, and its constraint does not mean ±1σ. Check them, or make them symmetric."
    ),
    "large": (
        "Variations far larger than their sample: {}. Is a weight given where a factor is meant, a percentage, or "
        "a histogram with another normalisation?"
    ),
    "noise": (
        "Variations that are mostly the simulation's noise: {}. The fit takes that noise for information, and "
        "constrains the parameter too well. Smooth them, use wider bins, or simulate more."
    ),
}
_MOST_NAMED = 6
_ALIGNED = 0.5
"""The cosine between the up and the down shift from which they count as going the same way."""
_LARGE = 1.0
_FEWEST_BINS = 5
# The shift's χ² per bin that noise would give. Far below that, the two samples share their events.
_NOISE = (0.3, 2.0)


def doubts(nominal: Floats, up: Floats, down: Floats, noise: Floats | None) -> Iterator[str]:
    """From the sample by bin, its shifts at +1 and −1, and the variance that noise gives the first shift."""
    sizes = np.abs(nominal) + np.abs(up) + np.abs(down)
    used = (sizes > 0) & np.isfinite(sizes)
    above, below = (shift[used] / np.sqrt(sizes[used]) for shift in (up, down))
    if above @ below > _ALIGNED * np.linalg.norm(above) * np.linalg.norm(below) > 1e-20 * sizes[used].sum():
        yield "one-sided"
    if (
        max(np.abs(up[used]).sum(), np.abs(down[used]).sum())
        > _LARGE * np.abs(nominal[used]).sum() * (1 + 1e-9)
        > 0
    ):
        yield "large"
    if noise is not None and (noisy := used & (noise > 0) & (up != 0)).sum() >= _FEWEST_BINS:
        pulls = up[noisy] / np.sqrt(noise[noisy])
        # Noise has nothing in common with its neighbour, and a real effect has.
        if _NOISE[0] < np.mean(pulls**2) < _NOISE[1] and pulls[1:] @ pulls[:-1] < 0.5 * (pulls @ pulls):
            yield "noise"


def worded(found: Mapping[str, Sequence[str]]) -> list[str]:
    """One note for each kind of doubt."""
    notes = []
    for kind, places in found.items():
        more = f"; and {len(places) - _MOST_NAMED} more" if len(places) > _MOST_NAMED else ""
        notes.append(_DOUBTS[kind].format("; ".join(places[:_MOST_NAMED]) + more))
    return notes
