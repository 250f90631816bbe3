"""What the toys of a calibration add up to."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesfit.display import Block, Displayed, Grid, counted, percent, probability, rounded
from bayesfit.statistics.distribution import threshold
from bayesfit.studies import rates
from bayesfit.studies.experiment import column

TEST_SIZE = 0.05
# A rate is remarked on if it is off by three Monte Carlo errors, and by enough to matter.
_SIGNIFICANT, _MATTERS = 3, 0.01


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Displayed):
    """The outcome of pseudo-experiments. Rates are fractions of the toys that did not fail.

    Attributes
    ----------
    toys
        A row for each toy, failed ones too: `valid`, `failure`, `statistic`, `ndof`, `p_value`, and for a
        parameter `a` the columns `a_true`, `a_estimate`, `a_lower`, `a_upper` and `a_rise`, the profile at
        the truth above the minimum. Sampled toys add `a_rank`, the share of draws below the truth,
        `a_credible_lower` and `a_credible_upper`. Ends at a further level carry it, as in `a_lower_95`.
    values
        The truth by name; None if each toy drew its own from the prior.
    names, levels
        What has intervals, and their levels. `coverage` refers to the first.
    statistic, asymptotic_p_value
        The real data's minimum, and its p-value from the χ² law.
    seed
        Repeats the study.
    """

    toys: pd.DataFrame
    values: dict[str, float] | None
    names: tuple[str, ...]
    levels: tuple[float, ...]
    statistic: float
    asymptotic_p_value: float | None
    seed: int
    labels: dict[str, str]
    _estimated: tuple[str, ...]
    _notes: list[str]

    @cached_property
    def _good(self) -> pd.DataFrame:
        return self.toys[self.toys["valid"]]

    def _of(self, name: str) -> np.ndarray:
        return self._good[name].to_numpy(np.float64) if name in self._good else np.empty(0)

    def _misses(self, name: str) -> np.ndarray:
        return self._of(column(name, "estimate")) - self._of(column(name, "true"))

    def _covers(self, name: str, kind: str, level: float) -> rates.Estimate:
        lower, upper = (
            self._of(column(name, kind + side, self.levels, level)) for side in ("lower", "upper")
        )
        true = self._of(column(name, "true"))
        return rates.rate((lower <= true) & (true <= upper) if len(lower) else [])

    def pulls(self, name: str) -> np.ndarray:
        """Each toy's miss, in units of its one-sigma error on the side of the truth."""
        misses, estimates = self._misses(name), self._of(column(name, "estimate"))
        ends = np.where(misses > 0, self._of(column(name, "lower")), self._of(column(name, "upper")))
        errors = np.abs(ends - estimates) / math.sqrt(threshold(self.levels[0]))
        return np.divide(misses, errors, out=np.zeros(len(misses)), where=errors > 0)

    @property
    def sampled(self) -> bool:
        """Whether the toys were sampled as well as fitted."""
        return "ess_bulk" in self.toys

    @cached_property
    def table(self) -> pd.DataFrame:
        """By parameter: bias, spread, the pulls' mean and width, and coverages, each beside its `_error`."""
        rows = {}
        for name in self._estimated:
            found = {"bias": rates.mean(self._misses(name)), "spread": rates.spread(self._misses(name))}
            if name in self.names:
                found |= {
                    "pull_mean": rates.mean(self.pulls(name)),
                    "pull_width": rates.spread(self.pulls(name)),
                }
                for kind in ("", "credible_") if self.sampled else ("",):
                    for level in self.levels:
                        key = column("", f"{kind}coverage", self.levels, level)[1:]
                        found[key] = self._covers(name, kind, level)
            rows[name] = {
                k + suffix: x
                for k, pair in found.items()
                for suffix, x in zip(("", "_error"), pair, strict=True)
            }
        return pd.DataFrame.from_dict(rows, orient="index", dtype=np.float64).rename_axis("parameter")

    def _by_name(self, key: str, names: tuple[str, ...]) -> dict[str, float]:
        return {name: float(self.table[key][name]) for name in names if key in self.table}

    @property
    def bias(self) -> dict[str, float]:
        """The mean of estimate minus truth, by parameter."""
        return self._by_name("bias", self._estimated)

    @property
    def coverage(self) -> dict[str, float]:
        """How often the MINOS interval holds the truth, by parameter."""
        return self._by_name("coverage", self.names)

    @property
    def credible_coverage(self) -> dict[str, float]:
        """How often the highest-density interval holds the truth; empty unless the toys were sampled."""
        return self._by_name("credible_coverage", self.names)

    @property
    def failed(self) -> int:
        """The number of toys that failed; `toys["failure"]` says why."""
        return len(self.toys) - len(self._good)

    @cached_property
    def _size(self) -> rates.Estimate:
        chances = self._of("p_value")
        return rates.rate(chances[~np.isnan(chances)] < TEST_SIZE)

    @cached_property
    def _tail(self) -> rates.Estimate:
        chances = self._of("p_value")
        # Toys may differ in their number of usable bins, so they are ordered by their own p-values.
        if self.asymptotic_p_value is None or np.isnan(chances).any():
            return rates.tail(self._of("statistic") >= self.statistic)
        return rates.tail(chances <= self.asymptotic_p_value)

    @property
    def size(self) -> float:
        """How often the 5% test rejects the true model; NaN without degrees of freedom."""
        return self._size[0]

    @property
    def size_error(self) -> float:
        """The Monte Carlo error of `size`."""
        return self._size[1]

    @property
    def p_value(self) -> float:
        """How often a toy fits at least as badly as the real data."""
        return self._tail[0]

    @property
    def p_value_error(self) -> float:
        """The Monte Carlo error of `p_value`."""
        return self._tail[1]

    def _is_off(self, found: float, nominal: float) -> bool:
        error = math.sqrt(nominal * (1 - nominal) / max(len(self._good), 1))
        return abs(found - nominal) > max(_SIGNIFICANT * error, _MATTERS)

    @property
    def notes(self) -> list[str]:
        """Sentences on failed toys, and on each rate that is significantly off its nominal value."""
        notes = rates.failure_notes(self.toys["failure"], len(self.toys))
        for name in self.names:
            for kind, words in (("", "MINOS"), ("credible_", "credible")):
                for level in self.levels:
                    if self._is_off(found := self._covers(name, kind, level)[0], level):
                        remedy = " Widen them, or use feldman_cousins." if found < level else ""
                        notes.append(
                            f"The {percent(level)} {words} intervals of {name!r} "
                            f"{'under' if found < level else 'over'}-cover: they hold the truth in "
                            f"{found:.1%} of the toys.{remedy}"
                        )
        for name, row in self.table.iterrows():
            if abs(row["bias"]) > max(_SIGNIFICANT * row["bias_error"], 0.2 * row["spread"]):
                notes.append(
                    f"The estimate of {name!r} is biased, by {row['bias'] / row['spread']:+.2f} times its spread."
                )
        if self._is_off(self.size, TEST_SIZE):
            notes.append(
                f"The 5% test rejects the true model in {self.size:.1%} of the toys, so the χ² p-value is too "
                f"{'small' if self.size > TEST_SIZE else 'large'}. Quote the p-value from the toys."
            )
        if self.sampled and (
            poor := int(((self._of("ess_bulk") < 50) | (self._of("divergences") > 0)).sum())
        ):
            notes.append(
                f"In {counted(poor, 'toy')} the chain diverged or had a bulk ESS under 50. None is left out for that."
            )
        return notes + self._notes

    def _blocks(self) -> list[Block]:
        keys = [key for key in self.table if not key.endswith("_error")]

        def cell(row: pd.Series, key: str) -> str:
            value, error = row[key], row[key + "_error"]
            if math.isnan(value):
                return ""
            return (
                f"{value:.1%} ± {100 * error:.1f}"
                if "coverage" in key
                else f"{rounded(value, error)} ± {rounded(error, error)}"
            )

        def grid(chosen: list[str], titles: list[str]) -> list[Block]:
            rows = [[str(name), *(cell(row, key) for key in chosen)] for name, row in self.table.iterrows()]
            rows = [row for row in rows if any(row[1:])]
            return [Grid(["parameter", *titles], rows)] if rows else []

        plain = [key for key in keys if "coverage" not in key]
        titles = [
            f"{kind} {percent(level)} covers" for kind in ("MINOS", "credible") for level in self.levels
        ]
        covering = [key for key in keys if key not in plain]
        truth = (
            "values drawn from the prior"
            if self.values is None
            else ", ".join(
                f"{name} = {self.values[name]:.6g}" for name in self._estimated if name in self.values
            )
        )
        size = (
            ""
            if math.isnan(self.size)
            else f" A 5% test has the size {self.size:.1%} ± {100 * self.size_error:.1f}."
        )
        return [
            f"{len(self.toys):,} toys at {truth or 'the fixed values'}; {self.failed:,} failed. Seed {self.seed}.",
            *grid(plain, [key.replace("_", " ") for key in plain]),
            *grid(covering, titles[: len(covering)]),
            f"The data's p-value is {rounded(self.p_value, self.p_value_error)} ± "
            f"{rounded(self.p_value_error, self.p_value_error)} from the toys, and "
            f"{probability(self.asymptotic_p_value)} from the χ² law.{size}",
        ]
