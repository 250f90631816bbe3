"""The command line: arguments in, exit status out."""

import io
import sys
import warnings

import typer

from bayesfit import __version__, progress
from bayesfit.cli import analysis, checks, regions
from bayesfit.cli.compiling import announcing_compilation
from bayesfit.cli.output import BAD_INPUT, INTERRUPTED, say, worded
from bayesfit.errors import InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    analysis.demo,
    analysis.example,
    analysis.check,
    analysis.fit,
    analysis.sample,
    analysis.run,
    regions.scan,
    regions.limit,
    regions.impacts,
    checks.test,
    checks.calibrate,
    checks.nested,
    checks.rank,
    checks.reproduce,
):
    app.command()(_command)


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"bayesfit {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: bool = typer.Option(False, "--version", callback=_version, help="Print the version."),
) -> None:
    """Fit the parameters of a true distribution to smeared data and a finite simulation, without unfolding.

    Exit status: 0; 2 for bad input; 3 when results were written but cannot be trusted.
    """


def main(arguments: list[str] | None = None) -> None:
    """Run one command, and exit with its status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a console in a legacy code page lacks χ and R̂
    try:
        with progress.showing(), announcing_compilation(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
            warnings.simplefilter("ignore", FutureWarning)  # libraries address those to programmers
            app(arguments, prog_name="bayesfit")
    except InputError as error:
        say(f"Error: {worded(str(error))}")
        raise SystemExit(BAD_INPUT) from None
    except SystemExit as end:
        if end.code == INTERRUPTED:
            say("Interrupted. What was finished is kept.")
        raise
