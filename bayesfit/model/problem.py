"""A built model as a problem for `bayesfit.optimize`, which knows nothing of models."""

import numpy as np

from bayesfit.model.built import BuiltModel
from bayesfit.native import Floats
from bayesfit.optimize.problem import Problem


def problem_of(built: BuiltModel, start: Floats | None = None) -> Problem:
    """The model's cost, over the free parameters that it depends on."""
    space, inert = built.space, built.measurability.inert
    free = [name for name in built.free if name not in inert]
    return Problem(
        built.cost,
        built.smooth_cost,
        space.start if start is None else start,
        np.array([parameter.bounds for parameter in built.parameters.values()]).reshape(-1, 2).T.copy(),
        np.array([space.low, space.high]),
        space.indices(free),
        space.indices([name for name in free if name in built.stepped]),
    )
