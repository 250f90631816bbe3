"""Going on from toys that were saved in format 1. The old files stay as they are.

Their names hash six digits of the truth, their rows have no segments, and their fits did not set blind minima
aside. Feldman–Cousins rows do not record the value that they tested, so nothing here reads them.
"""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bayesfit.model import BuiltModel
from bayesfit.native import Floats
from bayesfit.studies.checkpoint import Row, Saved, file_name, read, version_of
from bayesfit.studies.experiment import column, truth_of
from bayesfit.studies.workers import Study, Work

# Half of what makes a point blind, since these are taken from the truth and not from the toy's own minimum.
_SUSPECT_TOTAL, _SUSPECT_BIN = 1.5, math.log(2) / 2
_SPOT_CHECKS = 20
_SAME_RISE = 0.1


def _old_files(study: Study, pattern: str) -> Iterator[tuple[Path, Saved]]:
    """The files of format 1 beside a study that has no rows of its own yet."""
    if study.saved and not study.saved.rows:
        for path in sorted(study.saved.path.parent.glob(pattern)):
            if version_of(path) == 1 and (old := read(path)) and old.rows:
                yield path, old


def _adopt(study: Study, path: Path, old: Saved, rows: dict[int, Row], reason: str) -> None:
    assert study.saved
    study.seed = old.seed
    study.saved.begin(old.seed, rows)
    study.upgrade = f"The study goes on from {path}, which has format 1."
    if again := len(old.rows) - len(rows):
        study.upgrade += f" Of its {len(old.rows):,} toys, {again:,} are fitted again, because {reason}."


def resume_runs(study: Study, facts: Any) -> None:
    """Take over the rows of a study whose toys do not depend on a fit, such as Table 1."""
    for path, old in _old_files(study, file_name(facts, study.given_seed, 1)):
        rows = {number: row for number, row in old.rows.items() if not row.get("failure")}
        _adopt(study, path, old, rows, "they failed")


def resume_nested(study: Study, facts: Any, work: Work, truth: Floats, several_minima: bool) -> None:
    """Take over a nested test's rows.

    They do not say where their minima were. So if the model can have several, some toys are fitted again, and
    the others are kept only if those agree.
    """
    for path, old in _old_files(study, file_name(facts, study.given_seed, 1)):
        rows = {n: row | {"truth": truth.tolist()} for n, row in old.rows.items() if not row.get("failure")}
        ranked = sorted(rows, key=lambda number: -rows[number]["rise"])
        checked = ranked[:: math.ceil(len(ranked) / _SPOT_CHECKS)] if several_minima and ranked else []
        if all(abs(work(old.seed, n).get("rise", math.inf) - rows[n]["rise"]) < _SAME_RISE for n in checked):
            _adopt(study, path, old, rows, "they failed")
        else:
            _adopt(study, path, old, {}, "some have other minima than the search finds")


def resume_calibration(
    study: Study,
    facts: tuple[Any, ...],
    built: BuiltModel,
    truth: Floats | None,
    is_same: Callable[[Floats], bool],
) -> None:
    """Take over the rows of a calibration whose stored truth `is_same` as this one's."""
    for path, old in _old_files(study, "toys-*.jsonl"):
        stored = None if truth is None else truth_of(next(iter(old.rows.values())), built, truth)
        if truth is not None and (stored is None or not is_same(stored)):
            continue
        digits = None if stored is None else [f"{x:.6g}" for x in stored]
        if path.name == file_name((*facts, digits), study.given_seed, 1):
            rows = {n: row for n, row in old.rows.items() if _is_sound(row, built, truth)}
            _adopt(study, path, old, rows, "they failed, or their minimum may be an artefact")
            return


def _is_sound(row: Row, built: BuiltModel, truth: Floats | None) -> bool:
    """Whether the fit was valid, below the profile at the truth, and well away from blind points."""
    if not row["valid"]:
        return False
    at_truth = truth_of(row, built, built.space.start if truth is None else truth)
    assert at_truth is not None
    estimate = built.vector(
        built.named(at_truth) | {name: row[column(name, "estimate")] for name in built.free}
    )
    if any(
        row.get(column(name, "rise")) == 0 and row[column(name, "estimate")] != row[column(name, "true")]
        for name in built.free
    ):
        return False
    if not built.can_go_blind:
        return True
    terms = np.empty((2, 3, len(built.counts)))
    total = built.expectation(estimate, terms[0]) - built.expectation(at_truth, terms[1])
    return bool(total <= _SUSPECT_TOTAL or (terms[0, 1] - terms[1, 1]).max() <= _SUSPECT_BIN)
