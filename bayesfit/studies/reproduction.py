"""The paper's Table 1, and the two fits behind its figures."""

import math
from dataclasses import dataclass
from functools import cached_property
from importlib import resources

import numpy as np
import pandas as pd

from bayesfit.display import Block, Displayed, Grid, counted
from bayesfit.errors import InputError, whole_number
from bayesfit.files import PathLike
from bayesfit.frequentist import FitResult, HomogeneityResult, fit, homogeneity_test
from bayesfit.inputs import Binned
from bayesfit.model import BuiltModel, Channel, Model, Parameter, Simulation, Template, built_of
from bayesfit.model.problem import problem_of
from bayesfit.native import Floats, Rebuilt
from bayesfit.optimize.search import search
from bayesfit.statistics.distribution import p_value
from bayesfit.studies.checkpoint import Row
from bayesfit.studies.examples import EXAMPLES, Example, example1
from bayesfit.studies.migration import resume_runs
from bayesfit.studies.toys import measured_like
from bayesfit.studies.workers import Study, Where, Workers

CELL = ["sigma", "bins", "n_data", "n_simulated"]
NUMBERS = ["mean", "error_up", "error_down", "size_percent"]
FULL_RUNS = 10_000

_SLOPE = {"a": Parameter(0.5, bounds=(-0.95, 100))}
_HALF_OF_ONE_SIGMA = 0.341345


def printed_table() -> pd.DataFrame:
    """Table 1 of arXiv:1011.0662, with its two misprints mended."""
    with resources.files("bayesfit.studies").joinpath("table1_paper.csv").open() as file:
        return pd.read_csv(file)


def _model(sigma: float, bins: int, n_data: int, n_simulated: float, rng: np.random.Generator) -> Model:
    finite = math.isfinite(n_simulated)
    example = example1(
        n_data=n_data, n_simulated=int(n_simulated) if finite else 0, bins=bins, sigma=sigma, seed=rng
    )
    if finite:
        return example.model(parameters=_SLOPE)
    # Without smearing, a bin's probability is the density at its centre.
    centres, exact = (np.arange(bins) + 0.5) / bins, np.zeros(bins)
    samples = {
        "flat": Template(Binned(np.ones(bins), exact)),
        "slope": Template(Binned(centres, exact), scale="a"),
    }
    return Model(example.channel(samples=samples), parameters=_SLOPE, statistic="pearson")


@dataclass(frozen=True)
class _Run(Rebuilt):
    cells: list[tuple[float, int, int, float]]

    @cached_property
    def _typical(self) -> BuiltModel:
        return built_of(example1(seed=0).model(parameters=_SLOPE))

    def __call__(self, seed: int, number: int) -> Row:
        try:
            built = built_of(
                _model(*self.cells[number % len(self.cells)], np.random.default_rng([seed, number]))
            )
        except InputError as error:
            return {"failure": str(error)}
        landscape = search(problem_of(measured_like(built, self._typical)))
        if not landscape.converged:
            return {"failure": "The search kept finding lower points."}
        return {"a": float(landscape.best.x[0]), "p": p_value(landscape.best.value, built.ndof)}


def summarised(estimates: Floats, chances: Floats) -> list[float]:
    """The paper's four numbers. Each error is the stretch from the mean that holds 34.13% of the estimates."""
    if not len(estimates):
        return [math.nan] * len(NUMBERS)
    mean = float(estimates.mean())
    below = float(np.mean(estimates < mean))
    low, high = np.quantile(
        estimates, np.clip([below - _HALF_OF_ONE_SIGMA, below + _HALF_OF_ONE_SIGMA], 0, 1)
    )
    return [mean, float(high) - mean, mean - float(low), 100 * float(np.mean(chances < 0.05))]


def disagreements(found: pd.DataFrame, reference: pd.DataFrame) -> pd.DataFrame:
    """Which numbers differ by over 0.04 in the mean, 0.01 + 15% in an error, or one point in the size."""
    allowed = 0.01 + 0.15 * reference[NUMBERS]
    allowed["mean"], allowed["size_percent"] = 0.04, 1.0
    return ~((found[NUMBERS] - reference[NUMBERS]).abs() <= allowed + 1e-9)


@dataclass(frozen=True, repr=False, eq=False)
class Table1(Displayed):
    """The 42 cells as found, with the number of runs that `failed` in each."""

    found: pd.DataFrame
    runs: int
    seed: int
    notes: list[str]

    def beside_the_paper(self) -> pd.DataFrame:
        """Each number next to the printed one."""
        both = self.found.join(printed_table()[NUMBERS].add_suffix("_paper"))
        return both[[*CELL, *(name + suffix for name in NUMBERS for suffix in ("", "_paper")), "failed"]]

    def _blocks(self) -> list[Block]:
        paper, rows = printed_table(), []
        apart = disagreements(self.found, paper)
        for i, row in self.found.iterrows():
            pairs = [
                f"{row[name]:.{digits}f} ({paper[name][i]:.{digits}f})" + ("*" if apart[name][i] else " ")
                for name, digits in zip(NUMBERS, (2, 2, 2, 1), strict=True)
            ]
            rows.append([*(f"{row[name]:g}" for name in CELL), *pairs, f"{row['failed']:.0f}"])
        margins = f" These margins are meant for {FULL_RUNS:,} runs." if self.runs < FULL_RUNS else ""
        return [
            f"Table 1 from {counted(self.runs, 'run')} per cell (seed {self.seed}), with the "
            "paper's values in brackets:",
            Grid([*CELL, "mean", "error up", "error down", "size in %", "failed"], rows),
            f"* {apart.to_numpy().sum()} of {apart.size} numbers differ by over 0.04 in the mean, "
            f"0.01 + 15% in an error, or one point in the size.{margins}",
        ]


def table1(
    *,
    runs: int = FULL_RUNS,
    seed: int | None = None,
    executor: Where = None,
    checkpoint: PathLike | None = None,
) -> Table1:
    """Fit Example 1 `runs` times in each of the paper's settings, with new data and a new simulation each time."""
    found, runs = printed_table()[CELL], whole_number(runs, "runs", 2)
    cells = list(found.itertuples(index=False, name=None))
    with Workers(executor) as workers:
        study = Study(workers, seed, checkpoint, facts := ("table1", cells))
        resume_runs(study, facts)
        rows = study.run(_Run(cells), range(runs * len(cells)), "Table 1")
    good = [[row for row in rows[i :: len(cells)] if "a" in row] for i in range(len(cells))]
    found[NUMBERS] = [summarised(*(np.array([row[key] for row in own]) for key in "ap")) for own in good]
    found["failed"] = [runs - len(own) for own in good]
    reasons = [row["failure"] for row in rows if "failure" in row]
    notes = (
        [f"{counted(len(reasons), 'run')} failed, left out of the numbers. The first: {reasons[0]}"]
        if reasons
        else []
    )
    return Table1(found, runs, study.seed, notes + study.notes())


@dataclass(frozen=True, repr=False, eq=False)
class ExampleFit:
    """One of the paper's illustrations: the fit of the reconstructed histograms, and the test of the true ones."""

    example: Example
    model: Model
    fit: FitResult
    true_edges: Floats
    true_data: Binned
    true_simulation: Binned
    """Weighted with the fitted parameters, and not normalised."""
    true_test: HomogeneityResult


def example_fit(name: str, seed: int | None) -> ExampleFit:
    example = EXAMPLES[name](seed=seed)
    model, edges = example.model(), np.linspace(*example.true_range, example.bins + 1)
    best, counts = fit(model), Binned(np.histogram(example.true_data, edges)[0])
    signal = Simulation({"x_true": example.true_simulation}, weight=example.weight)
    generated = Model(
        Channel(data=counts, bins={"x_true": edges}, samples={"signal": signal}),
        parameters=example.parameters,
    )
    sums = generated.predict(best.values)["main"]
    weighted = Binned(sums.values, sums.variances, entries=len(example.true_simulation))
    return ExampleFit(example, model, best, edges, counts, weighted, homogeneity_test(counts, weighted))
