"""Results to standard output, notes to standard error, and the exit status."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import typer

from bayesfit.display import as_text, note_lines, without_notes

BAD_INPUT, UNTRUSTED, INTERRUPTED = 2, 3, 130


def say(text: str) -> None:
    typer.echo(text, err=True)


def tell(notes: Iterable[str]) -> None:
    if lines := note_lines(notes):
        say(as_text(lines))


def show(result: Any) -> None:
    """Print a result, and then its notes apart from it."""
    typer.echo(without_notes(result) + "\n")
    tell(result.notes)


def wrote(*paths: Path) -> None:
    say(f"Wrote {', '.join(map(str, paths))}.")


def finish(*trusted: bool) -> None:
    if not all(trusted):
        raise typer.Exit(UNTRUSTED)
