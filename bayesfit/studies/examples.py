"""The two examples of the paper, generated on the spot."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesfit.errors import InputError
from bayesfit.files import PathLike, prepare_folder, write_text, written_whole
from bayesfit.model import Channel, Model, Parameter, Simulation
from bayesfit.native import Floats

Seed = int | np.random.SeedSequence | np.random.Generator | None


@dataclass(frozen=True, repr=False)
class Example:
    """Generated events with the model that fits them.

    Attributes
    ----------
    data, simulation
        The detected events: `x` as measured, and `x_true`.
    true_data, true_simulation
        The true values of all generated events, detected or not.
    truth
        The parameter values that the data were generated with.
    """

    title: str
    data: Mapping[str, Floats]
    simulation: Mapping[str, Floats]
    true_data: Floats
    true_simulation: Floats
    bins: int
    range: tuple[float, float]
    true_range: tuple[float, float]
    weight: str
    parameters: Mapping[str, Parameter]
    truth: Mapping[str, float]

    def channel(self, **options: Any) -> Channel:
        """The example's channel. Options such as `merge` or `data` go to `Channel`."""
        bins = {"x": {"bins": self.bins, "range": self.range}}
        samples = {"signal": Simulation(self.simulation, weight=self.weight)}
        return Channel(**{"data": self.data, "bins": bins, "samples": samples, **options})

    def model(self, **options: Any) -> Model:
        """The example's model. Options such as `statistic` or `parameters` go to `Model`."""
        return Model(self.channel(), **{"parameters": self.parameters, **options})

    def write(self, folder: PathLike) -> Path:
        """Write data.csv, simulation.parquet and analysis.toml, and return the path of the last."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        target = prepare_folder(folder)
        write_text(target / "data.csv", "".join(f"{x}\n" for x in ["x", *self.data["x"].tolist()]))
        with written_whole(target / "simulation.parquet") as scratch:
            pq.write_table(pa.table(dict(self.simulation)), scratch)
        write_text(target / "analysis.toml", self._analysis_file())
        return target / "analysis.toml"

    def _analysis_file(self) -> str:
        truth = ", ".join(f"{name} = {value:g}" for name, value in self.truth.items())
        parameters = "".join(
            f"{name} = {{ start = {item.start:g}, bounds = [{item.bounds[0]:g}, {item.bounds[1]:g}] }}\n"
            for name, item in self.parameters.items()
        )
        return (
            f"# {self.title}. The data were generated with {truth}.\nformat = 1\n\n[parameters]\n{parameters}\n"
            f'[channels.main]\ndata = "data.csv"\nbins.x = {{ bins = {self.bins}, range = {list(self.range)} }}\n\n'
            f'[channels.main.samples.signal]\nevents = "simulation.parquet"\nweight = "{self.weight}"\n'
        )

    def __repr__(self) -> str:
        return f"<{self.title}: {len(self.data['x']):,} measured and {len(self.simulation['x']):,} simulated events>"


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"A seed is a whole number from 0 up, not {seed!r}.") from None


def linear_density(rng: np.random.Generator, size: int, a: float) -> Floats:
    """Draws from 1 + a·x on [0, 1], by inverting its distribution function."""
    area = rng.random(size) * (2 + a)
    return area / (1 + np.sqrt(1 + a * area))


def example1(
    *,
    n_data: int = 5000,
    n_simulated: int = 5000,
    bins: int = 20,
    sigma: float = 0.3,
    a: float = 1.0,
    seed: Seed = None,
) -> Example:
    """A slope 1 + a·x on [0, 1], seen with Gaussian resolution `sigma`. The simulation is uniform.

    Examples
    --------
    >>> example1(seed=1).model().ndof
    17
    """
    if not a >= -1 or not sigma >= 0:
        raise InputError(f"Example 1 needs a ≥ -1 and sigma ≥ 0, not a = {a} and sigma = {sigma}.")
    rng = generator(seed)
    true = linear_density(rng, n_data, a), rng.random(n_simulated)
    data, simulation = ({"x": rng.normal(x, sigma) if sigma else x, "x_true": x} for x in true)
    return Example(
        "Example 1 of arXiv:1011.0662",
        data,
        simulation,
        *true,
        bins=bins,
        range=(-0.3, 1.3) if sigma else (0.0, 1.0),
        true_range=(0.0, 1.0),
        weight="1 + a * x_true",
        parameters={"a": Parameter(0.5, bounds=(-0.9, 10))},
        truth={"a": a},
    )


def _peaks(rng: np.random.Generator, size: int, peaks: list[tuple[float, float, float]]) -> Floats:
    """Draws from Σ height/((x − centre)² + width²) on [4, 16]."""
    height, centre, width = np.array(peaks).T
    low, high = np.arctan((4 - centre) / width), np.arctan((16 - centre) / width)
    areas = height / width * (high - low)
    which = rng.choice(len(peaks), size, p=areas / areas.sum())
    return centre[which] + width[which] * np.tan(rng.uniform(low[which], high[which]))


def example2(*, n_data: int = 5000, n_simulated: int = 20_000, bins: int = 40, seed: Seed = None) -> Example:
    """Two peaks on [4, 16], seen with a falling acceptance and a resolution of 1.5.

    The numbers of events are those generated, before the acceptance. The simulation has wider peaks in
    other places. The bounds keep out a second solution, with a3 near 18.

    Examples
    --------
    >>> example2(seed=1).truth
    {'a1': 2.0, 'a2': 10.0, 'a3': 14.0}
    """
    rng = generator(seed)
    true = (
        _peaks(rng, n_data, [(2, 10, 1), (1, 14, 1)]),
        _peaks(rng, n_simulated, [(3.6, 9, 1.5), (4, 13, 2)]),
    )
    accepted = (x[rng.random(len(x)) < 1 - (x - 10) ** 2 / 36] for x in true)
    data, simulation = ({"x": rng.normal(x, 1.5), "x_true": x} for x in accepted)
    return Example(
        "Example 2 of arXiv:1011.0662",
        data,
        simulation,
        *true,
        bins=bins,
        range=(4.0, 16.0),
        true_range=(4.0, 16.0),
        weight="(a1 / ((x_true - a2)**2 + 1) + 1 / ((x_true - a3)**2 + 1))"
        " / (3.6 / ((x_true - 9)**2 + 2.25) + 4 / ((x_true - 13)**2 + 4))",
        parameters={
            "a1": Parameter(1.5, bounds=(0, 20)),
            "a2": Parameter(9.5, bounds=(8, 12)),
            "a3": Parameter(13.5, bounds=(12, 16)),
        },
        truth={"a1": 2.0, "a2": 10.0, "a3": 14.0},
    )


EXAMPLES: dict[str, Callable[..., Example]] = {"example1": example1, "example2": example2}
