"""Results to standard output, notes to standard error, and the exit status."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import typer

from bayesfit.display import as_text, note_lines, without_notes

BAD_INPUT, UNTRUSTED, INTERRUPTED = 2, 3, 130

# Remedies that name a function, and what does the same on the command line.
_COMMANDS = {
    "model.asimov(), or --asimov on the command line": "--asimov",
    "model.asimov()": "--asimov",
    "model.asimov": "--asimov",
    "feldman_cousins": "bayesfit limit --method fc",
    "Ask for toys.": "Run bayesfit limit with --toys.",
    "Say how many events to expect.": "Say how many to expect, with --events.",
    "target_accept": "--target-accept",
}


def say(text: str) -> None:
    typer.echo(text, err=True)


def worded(message: str) -> str:
    """The message for somebody who writes no Python."""
    from bayesfit.inputs import for_analysis_file

    for python, command in _COMMANDS.items():
        message = message.replace(python, command)
    return for_analysis_file(message)


def tell(notes: Iterable[str]) -> None:
    if lines := note_lines(map(worded, notes)):
        say(as_text(lines))


def show(*results: Any) -> None:
    """Print results, and then their notes apart from them."""
    for result in results:
        typer.echo(without_notes(result) + "\n")
    tell(dict.fromkeys(note for result in results for note in getattr(result, "notes", ())))


def wrote(*paths: Path) -> None:
    say(f"Wrote {', '.join(map(str, paths))}.")


def finish(*trusted: bool) -> None:
    if not all(trusted):
        raise typer.Exit(UNTRUSTED)
