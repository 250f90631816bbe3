"""The table that `sample` prints."""

from typing import Any

import numpy as np

from bayesfit.bayesian import compat
from bayesfit.bayesian.regions import credible_segments
from bayesfit.bayesian.traces import record_of, scalars_of
from bayesfit.display import Block, Displayed, Grid, percent, resolution, rounded
from bayesfit.native import Floats

_MOST_ROWS = 30


class PosteriorTable(Displayed):
    """Medians and credible regions. Of many parameters, those with a constraint are left out."""

    def __init__(self, trace: Any, level: float) -> None:
        self._record, self._scalars, self._level = record_of(trace), scalars_of(trace), level

    def _rows(self, name: str, draws: Floats) -> list[list[str]]:
        median, rows = float(np.median(draws)), []
        pieces = credible_segments(draws, self._level)
        for ends in pieces:
            error = resolution(median if len(pieces) == 1 else sum(ends) / 2, *ends)
            rows.append(["  and", "", *(rounded(end, error) for end in ends), "", ""])
        rows[0][:2] = name, rounded(median, resolution(median, pieces[0][0], pieces[-1][1]))
        rows[0][4:] = f"{compat.r_hat(draws):.3f}", f"{compat.ess_bulk(draws):.0f}"
        return rows

    def _blocks(self) -> list[Block]:
        record, names = self._record, list(self._scalars)
        if len(names) > _MOST_ROWS:
            names = ([name for name in names if name not in record.constraints] or names)[:_MOST_ROWS]
        rows = [row for name in names for row in self._rows(name, self._scalars[name])]
        expected = ", expected from Asimov data" if record.expected else ""
        blocks: list[Block] = [
            f"Medians and highest-density intervals at {percent(self._level)}{expected} (seed {record.seed}):",
            Grid(["parameter", "median", "lower", "upper", "R̂", "ESS"], rows),
        ]
        if rest := self._scalars.keys() - set(names):
            constrained = len(rest & record.constraints.keys())
            blocks.append(
                f"The trace holds {len(rest):,} more parameters, of which {constrained:,} are constrained."
            )
        return blocks
