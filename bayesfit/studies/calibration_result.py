"""What the toys of a calibration add up to."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayesfit.display import Block, Displayed, Grid, counted, percent, probability, rounded
from bayesfit.errors import listed
from bayesfit.statistics.distribution import threshold
from bayesfit.studies import rates
from bayesfit.studies.ensemble import reaches
from bayesfit.studies.experiment import column

TEST_SIZE = 0.05
# A rate is remarked on if it is off by three Monte Carlo errors, and by enough to matter.
_SIGNIFICANT, _MATTERS = 3, 0.01
_NOTABLE_BIAS = 0.2
_LONG_TABLE, _CONSTRAINED_SHOWN = 20, 5
_KINDS = {"": "profile", "credible_": "credible"}


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Displayed):
    """The outcome of pseudo-experiments. Rates are fractions of the toys that did not fail.

    Attributes
    ----------
    toys
        A row for each toy, failed ones too: `valid`, `failure`, `statistic`, `ndof`, `p_value`, and for a
        parameter `a` the columns `a_true`, `a_estimate`, `a_lower`, `a_upper`, `a_segments`, the whole set
        as pairs, and `a_rise`, the profile at the truth above the minimum. Sampled toys add `a_rank`, the
        share of draws below the truth, `a_credible_lower`, `a_credible_upper` and `a_credible_segments`.
        Ends at a further level carry it, as in `a_lower_95`.
    values
        The truth by name; None if each toy drew its own from the prior.
    names, levels
        What has intervals, and their levels. `coverage` refers to the first.
    statistic, asymptotic_p_value
        The real data's statistic, and its p-value from the χ² law.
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
    _ndof: int = 0
    _constrained: frozenset[str] = frozenset()
    _summed: rates.Estimate | None = None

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
        if not len(lower):
            return rates.rate([])
        covered = (lower <= true) & (true <= upper)
        segments = self._good.get(column(name, kind + "segments", self.levels, level))
        rises = self._of(column(name, "rise"))
        for i in np.flatnonzero(~covered):
            if segments is not None and (own := segments.iloc[i]):
                covered[i] = any(low <= true[i] <= high for low, high in own)
            elif not kind and len(rises):  # saved in format 1
                covered[i] = rises[i] <= threshold(level)
        return rates.rate(covered)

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
        for name in sorted(self._estimated, key=self._constrained.__contains__):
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
        """How often a segment of the profile interval holds the truth, by parameter."""
        return self._by_name("coverage", self.names)

    @property
    def credible_coverage(self) -> dict[str, float]:
        """How often the highest-density set holds the truth; empty unless the toys were sampled."""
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
        if self._summed:
            return self._summed
        extreme, chances = reaches(self._of("statistic"), self.statistic), self._of("p_value")
        if self.asymptotic_p_value is not None and not np.isnan(chances).any():
            # A toy with another number of usable bins is ordered by its own p-value.
            extreme = np.where(self._of("ndof") == self._ndof, extreme, chances <= self.asymptotic_p_value)
        return rates.tail(extreme)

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
        """How often a toy fits at least as badly as the real data; an exact sum if the outcomes are few."""
        return self._tail[0]

    @property
    def p_value_error(self) -> float:
        """The Monte Carlo error of `p_value`."""
        return self._tail[1]

    def _is_off(self, found: float, nominal: float, significant: float = _SIGNIFICANT) -> bool:
        error = math.sqrt(nominal * (1 - nominal) / max(len(self._good), 1))
        return abs(found - nominal) > max(significant * error, _MATTERS)

    @cached_property
    def _significant(self) -> float:
        """Raised for over ten parameters, so that chance alone does not single one out."""
        return -float(special.ndtri(special.ndtr(-_SIGNIFICANT) / max(len(self._estimated) / 10, 1)))

    def _coverage_notes(self, kind: str, level: float) -> list[str]:
        found = self._by_name(column("", f"{kind}coverage", self.levels, level)[1:], self.names)
        off = {name: rate for name, rate in found.items() if self._is_off(rate, level, self._significant)}
        notes = []
        for word, remedy in (("under", " Widen them, or use feldman_cousins."), ("over", "")):
            if own := {name: rate for name, rate in off.items() if (rate < level) == (word == "under")}:
                notes.append(
                    f"The {percent(level)} {_KINDS[kind]} intervals of {listed(own)} {word}-cover: they hold the "
                    f"truth in {_span(own.values(), '.1%')} of the toys.{remedy}"
                )
        return notes

    def _bias_notes(self) -> list[str]:
        biased = {
            str(name): row["bias"] / row["spread"] if row["spread"] else math.copysign(math.inf, row["bias"])
            for name, row in self.table.iterrows()
            if abs(row["bias"]) > max(self._significant * row["bias_error"], _NOTABLE_BIAS * row["spread"])
        }
        if len(biased) > 1:
            sizes = _span(biased.values(), "+.2f")
            return [f"The estimates of {listed(biased)} are biased, by {sizes} times their spread."]
        return [
            f"The estimate of {name!r} is biased, by {x:+.2f} times its spread." for name, x in biased.items()
        ]

    @property
    def notes(self) -> list[str]:
        """Sentences on failed toys, and on the rates that are significantly off their nominal values."""
        notes = rates.failure_notes(self.toys["failure"], len(self.toys))
        notes += [
            note for kind in _KINDS for level in self.levels for note in self._coverage_notes(kind, level)
        ]
        notes += self._bias_notes()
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

    def _shown(self) -> tuple[pd.DataFrame, list[Block]]:
        """The rows to print, and a sentence on the constrained parameters that a long table leaves out."""
        constrained = self.table[self.table.index.isin(self._constrained)]
        if len(self.table) <= _LONG_TABLE or len(constrained) <= 2 * _CONSTRAINED_SHOWN:
            return self.table, []
        biases = (constrained["bias"] / constrained["spread"]).abs().fillna(0).sort_values(ascending=False)
        rest = constrained.loc[biases.index[_CONSTRAINED_SHOWN:]]
        text = f"The other {len(rest):,} constrained parameters, which `table` lists, are biased by at most "
        text += f"{biases[rest.index].max():.2f} times their spread"
        if "coverage" in rest and len(covered := rest["coverage"].dropna()):
            text += f", and their {percent(self.levels[0])} intervals cover {_span(covered, '.1%')}"
        return self.table.drop(rest.index), [text + "."]

    def _blocks(self) -> list[Block]:
        table, rest = self._shown()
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
            rows = [[str(name), *(cell(row, key) for key in chosen)] for name, row in table.iterrows()]
            rows = [row for row in rows if any(row[1:])]
            return [Grid(["parameter", *titles], rows)] if rows else []

        plain = [key for key in keys if "coverage" not in key]
        titles = [f"{kind} {percent(level)} covers" for kind in _KINDS.values() for level in self.levels]
        covering = [key for key in keys if key not in plain]
        truth = (
            "values drawn from the prior"
            if self.values is None
            else ", ".join(f"{name} = {self.values[name]:.6g}" for name in table.index if name in self.values)
        )
        size = (
            ""
            if math.isnan(self.size)
            else f" A 5% test has the size {self.size:.1%} ± {100 * self.size_error:.1f}."
        )
        chance = rates.p_value_text(self._tail, "the toys", exact=bool(self._summed))
        return [
            f"{len(self.toys):,} toys at {truth or 'the fixed values'}; {self.failed:,} failed. Seed {self.seed}.",
            *grid(plain, [key.replace("_", " ") for key in plain]),
            *grid(covering, titles[: len(covering)]),
            *rest,
            f"The data's p-value is {chance}, and {probability(self.asymptotic_p_value)} from the χ² law.{size}",
        ]


def _span(values: Iterable[float], style: str) -> str:
    """The lowest to the highest, or the one value."""
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(format(x, style) for x in (ordered[0], ordered[-1])))
