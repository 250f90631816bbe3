"""The statistics by name."""

import copyreg

from bayesfit.errors import InputError, suggest
from bayesfit.statistics.base import Statistic
from bayesfit.statistics.effective import EFFECTIVE
from bayesfit.statistics.gaussian import GAUSSIAN
from bayesfit.statistics.median import ALL_BINS, MEDIAN
from bayesfit.statistics.pearson import PEARSON
from bayesfit.statistics.poisson import POISSON

STATISTICS = {
    statistic.name: statistic for statistic in (MEDIAN, ALL_BINS, PEARSON, POISSON, GAUSSIAN, EFFECTIVE)
}


def statistic_named(name: str) -> Statistic:
    """The statistic of that name, or an error that suggests one."""
    if not isinstance(name, str) or name not in STATISTICS:
        raise InputError(f"There is no statistic {name!r}. {suggest(name, STATISTICS)}")
    return STATISTICS[name]


# A statistic holds compiled code, so it travels to other processes by name.
copyreg.pickle(Statistic, lambda statistic: (statistic_named, (statistic.name,)))
