"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from bayesfit.errors import InputError

File = Annotated[Path, typer.Argument(metavar="FILE", help="The analysis file.", show_default=False)]
Folder = Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="The folder to write to.")]
Seed = Annotated[int | None, typer.Option(min=0, help="Repeats a run.")]
Level = Annotated[float, typer.Option("--cl", help="The confidence level, as a fraction.")]
Draws = Annotated[int, typer.Option(min=1, help="Draws to keep per chain.")]
Tune = Annotated[int, typer.Option(min=0, help="Draws per chain spent on tuning.")]
Chains = Annotated[int, typer.Option(min=1, help="The number of chains.")]
Cores = Annotated[
    int | None, typer.Option(min=1, help="How many chains run at once; by default one per core.")
]
TargetAccept = Annotated[float, typer.Option(min=0.01, max=0.9999, help="Raise it against divergences.")]
Workers = Annotated[
    int | None, typer.Option(min=1, help="Local processes for toys; by default one per core.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run toys on this Dask scheduler.")]
Trace = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A saved trace of this model, to spare sampling.")
]


def executor(workers: int | None, scheduler: str | None) -> int | str | None:
    if workers and scheduler:
        raise InputError("Give --workers or --scheduler, not both.")
    return scheduler or workers


def assignments(items: list[str], option: str) -> dict[str, float]:
    """Values from options such as `--at a=1 --at b=2`."""
    values = {}
    for item in items:
        name, _, number = item.rpartition("=")
        try:
            values[name.strip()] = float(number)
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"{option} takes NAME=NUMBER, as in {option} a=1.5, not {item!r}.")
    return values


def beside(file: Path, output: Path | None, purpose: str) -> Path:
    """The output folder; by default one in the current folder, named after the analysis file."""
    return output or Path(f"{file.stem}-{purpose}")
