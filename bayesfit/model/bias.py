"""The bias of `gaussian` where its covariance C depends on the parameters or on the counts.

Without ln det C, the cost falls wherever C grows. And a count that falls short gets more weight if it sets its own
error. Each pull is small for one bin, but they add up, and a correlated error leaves little to resist them.
"""

from typing import TYPE_CHECKING

import numpy as np

from bayesfit.likelihood.matrices import pseudo_inverse
from bayesfit.likelihood.term import Form
from bayesfit.native import Floats
from bayesfit.statistics.gaussian import SHARE_OF_THE_DATA

if TYPE_CHECKING:
    from bayesfit.model.built import BuiltModel

_HARMLESS = 0.5
"""In standard deviations. It costs a 68% interval 6 points of coverage."""


def _expected_gradient(built: "BuiltModel", vector: Floats) -> Floats:
    """Of the cost at the truth: −∂ ln det C unless the cost has that term, and 2JC⁻¹ ∂counting/∂n."""
    normalised = built.routine(Form(marginal=built.marginal, normalised=True))
    gradient = built.evaluate(vector)[1] - built.evaluate(vector, normalised)[1]
    shares = np.zeros(len(built.counts))
    for channel in built.channels.values():
        if channel.statistic.normal and channel.counts_events:
            shares[built.bins_of([channel])] = SHARE_OF_THE_DATA[channel.counting] * channel.data_weights()
    return (
        gradient + 2 * built.jacobian(vector) @ built.weighted(vector, shares) if shares.any() else gradient
    )


def bias_notes(built: "BuiltModel", vector: Floats) -> list[str]:
    if built.lacks_data or not any(channel.statistic.normal for channel in built.channels.values()):
        return []
    if built.evaluate(vector)[0] == np.inf:
        return []
    free = built.space.indices(built.free)
    gradient = _expected_gradient(built, vector)[free]
    if not gradient.any():
        return []
    covariance = pseudo_inverse(built.gauss_newton(vector)[np.ix_(free, free)] / 2)
    shifts = -0.5 * covariance @ gradient / np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    worst = int(np.abs(np.nan_to_num(shifts)).argmax())
    if not abs(shifts[worst]) > _HARMLESS:
        return []
    return [
        f"The statistic 'gaussian' biases {built.free[worst]!r} by about {shifts[worst]:+.1f} standard deviations "
        "here, because its covariance changes with the parameters or the counts. Use statistic='poisson', or "
        "marginal=True with counting='expected'."
    ]
