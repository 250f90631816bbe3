"""The default sampler, from a density to draws of the whole posterior."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import nutpie
import xarray as xr

from bayesfit.bayesian import compat
from bayesfit.bayesian.density import Density
from bayesfit.bayesian.jumps import Draws
from bayesfit.bayesian.layout import dataset_of, over_draws
from bayesfit.bayesian.mixture import Mixture
from bayesfit.bayesian.nuts import Chain, Settings, run_chains
from bayesfit.bayesian.survey import Survey
from bayesfit.bayesian.warping import unwarped, warped
from bayesfit.errors import InputError
from bayesfit.native import Floats, Routine

_LEFT_TO_JUMPS = 0.01
"""The lightest modes, up to this share together, cost the chain no evaluations: jumps alone reach them."""
_MINOR, _MOST_WARPED, _SHALLOW = 0.05, 8, 3
"""Where jumps suffice, they also get all modes this light against the heaviest, or beyond this number. And since
they cross a rugged posterior faster than long trajectories do, those end at this depth."""


@dataclass(frozen=True)
class Run:
    draws: Draws
    statistics: dict[str, np.ndarray]
    """The sampler's, indexed by chain and draw."""


def _heaviest(survey: Survey) -> Mixture:
    shares = survey.modes.shares
    kept = np.cumsum(shares[::-1])[::-1] > _LEFT_TO_JUMPS
    if (
        survey.jumps_suffice or not survey.complete
    ):  # the latter run is bad anyway, and should not also be slow
        kept &= (shares > _MINOR * shares[0]) & (np.arange(len(shares)) < _MOST_WARPED)
    return Mixture.of([part for part, keep in zip(survey.modes.parts(), kept, strict=True) if keep])


def starts(cost: Routine, size: int, chains: int, rng: np.random.Generator) -> Floats:
    """Unit Gaussian points, drawn towards the origin where the cost there is far higher or infinite."""
    points, gradient = rng.normal(size=(chains, size)), np.empty(size)
    central = cost(np.zeros(size), gradient)
    for point in points:
        for attempt in range(1, 200):
            if cost(point, gradient) < central + 20 + 4 * size and np.isfinite(gradient).all():
                break
            point[:] = rng.normal(size=size) * 0.9**attempt
        else:
            raise InputError(
                "The posterior or its gradient is not finite around its highest point, so no chain can start. "
                "Choose bounds within which every bin's prediction stays positive."
            )
    return points


def _common_length(chains: list[Chain]) -> tuple[list[Chain], int]:
    """The chains to keep and their length, for the most draws in all. Only Ctrl-C makes lengths differ."""
    lengths = [len(chain.draws) for chain in chains]
    length = max(lengths, key=lambda own: own * sum(other >= own for other in lengths), default=0)
    if not length:
        raise KeyboardInterrupt
    return [chain for chain in chains if len(chain.draws) >= length], length


def draw(
    density: Density,
    survey: Survey,
    chains: int,
    settings: Settings,
    rng: np.random.Generator,
    advance: Callable[[int], None] = lambda _amount: None,
) -> Run:
    """NUTS on all modes at once. Ctrl-C ends it with the draws so far, and is raised if there are none."""
    modes, size = _heaviest(survey), len(density.priors)
    if survey.rugged and (survey.jumps_suffice or not survey.complete) and not settings.max_treedepth:
        settings = replace(settings, max_treedepth=_SHALLOW)
    cost = warped(density, modes)
    first = starts(cost, size, chains, rng)
    found = run_chains(cost, first, settings, rng, calls_python=density.built.calls_python, advance=advance)
    found, length = _common_length(found)
    statistics = {key: np.array([c.statistics[key][:length] for c in found]) for key in found[0].statistics}
    z = np.vstack([chain.draws[:length] for chain in found])
    points, heights = unwarped(density, modes, z, statistics["lp"].ravel(), rng)
    return Run(Draws(points.reshape(-1, length, size), heights.reshape(-1, length)), statistics)


def trace_of(density: Density, run: Run, attributes: dict[str, Any]) -> Any:
    """A trace with the groups that PyMC's sampler would give."""
    draws = over_draws(*run.draws.heights.shape)
    attributes = {
        "created_at": datetime.datetime.now(datetime.UTC).isoformat(),
        "inference_library": "nutpie",
        "inference_library_version": nutpie.__version__,
        **attributes,
    }
    vectors = density.vectors(run.draws.points.reshape(run.draws.heights.size, -1))
    statistics = {name: (("chain", "draw"), values) for name, values in run.statistics.items()}
    return compat.new_trace(
        {
            "posterior": dataset_of(density.built, vectors, draws).assign_attrs(attributes),
            "sample_stats": xr.Dataset(statistics, draws, attributes),
        }
    )
