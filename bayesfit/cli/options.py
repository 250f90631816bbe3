"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from bayesfit.errors import InputError
from bayesfit.files import prepare_file

File = Annotated[
    Path,
    typer.Argument(metavar="FILE", help="An analysis file, or a HistFactory workspace.", show_default=False),
]
Name = Annotated[
    str | None, typer.Argument(metavar="NAME", help="The parameter; in a workspace, by default its own.")
]
Patch = Annotated[
    list[str] | None,
    typer.Option(
        metavar="FILE", help="For a workspace: a JSON patch, or patchset.json:name; may be repeated."
    ),
]
Measurement = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Which of a workspace's measurements; by default the first."),
]
Asimov = Annotated[
    bool, typer.Option("--asimov", help="Expected results: the prediction takes the place of the data.")
]
Truth = Annotated[
    list[str] | None,
    typer.Option("--at", metavar="NAME=NUMBER", help="With --asimov: a true value; by default the start."),
]
Events = Annotated[
    list[str] | None,
    typer.Option(
        metavar="[CHANNEL=]N",
        help="With --asimov: the total of a channel that measures only shapes; by default the data's.",
    ),
]
Intervals = Annotated[
    list[str] | None,
    typer.Option("--interval", metavar="NAME", help="Only this interval, which is faster; may be repeated."),
]
Picture = Annotated[Path, typer.Option("-o", "--output", metavar="FILE", help="A .png, .pdf or .svg.")]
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


def assignments(items: list[str], option: str, default: str | None = None) -> dict[str, float]:
    """Values from options such as `--at a=1 --at b=2`. A bare number belongs to `default`."""
    values = {}
    for item in items:
        written, sign, number = item.rpartition("=")
        name = (written.strip() or None) if sign else default
        try:
            values[name or ""] = float(number)
        except ValueError:
            name = None
        if name is None:
            raise InputError(f"{option} takes NAME=NUMBER, as in {option} a=1.5, not {item!r}.")
    return values


def picture_with_tables(picture: Path, *endings: str) -> list[Path]:
    """Prove that a picture can be written, and files that carry its name and these endings; return those."""
    if picture.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"The picture {picture} must end in .png, .pdf or .svg.")
    prepare_file(picture)
    return [prepare_file(picture.with_name(picture.name + ending)) for ending in endings]


def beside(file: Path, output: Path | None, purpose: str) -> Path:
    """The output folder; by default one in the current folder, named after the analysis file."""
    return output or Path(f"{file.stem}-{purpose}")
