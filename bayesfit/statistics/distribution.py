"""The χ² law that the statistics follow."""

from statistics import NormalDist

from bayesfit.errors import InputError

ONE_SIGMA = 0.6827


def p_value(statistic: float, ndof: int) -> float | None:
    """The χ² tail probability, or None without degrees of freedom."""
    from scipy.special import chdtrc

    return float(chdtrc(ndof, max(statistic, 0.0))) if ndof > 0 else None


def threshold(cl: float, parameters: int = 1) -> float:
    """How far the cost rises at the edge of a confidence region of level `cl`."""
    if isinstance(cl, bool) or not isinstance(cl, int | float) or not 0 < cl < 1:
        raise InputError(f"The confidence level is a fraction between 0 and 1, such as 0.95, not {cl!r}.")
    if parameters > 1:
        from scipy.special import chdtri

        return float(chdtri(parameters, 1 - cl))
    # 0.6827 is how people write one standard deviation.
    return 1.0 if cl == ONE_SIGMA else NormalDist().inv_cdf((1 - cl) / 2) ** 2
