"""Sampling many toys of one model."""

import numpy as np

from bayesfit.bayesian.density import Density, bounded
from bayesfit.bayesian.drawing import draw
from bayesfit.bayesian.jumps import jump
from bayesfit.bayesian.modes import modes_of
from bayesfit.bayesian.nuts import Settings
from bayesfit.bayesian.priors import priors_of, require_proper
from bayesfit.bayesian.survey import survey
from bayesfit.model import BuiltModel
from bayesfit.native import Floats
from bayesfit.optimize.search import Landscape


class ToySampler:
    """The sampler of `sample`, with one chain for each toy."""

    def __init__(self, built: BuiltModel) -> None:
        self._priors = priors_of(built)
        require_proper(self._priors)

    def draws(
        self, toy: BuiltModel, fitted: Landscape, draws: int, tune: int, rng: np.random.Generator
    ) -> tuple[Floats, int]:
        """Draws by free parameter, and the number of divergences among them. `fitted` is the toy's fit."""
        density = Density(toy, self._priors, toy.cost)
        plain = all(toy.parameters[name].prior is None for name in toy.free)
        surveyed = survey(density, fitted if plain else modes_of(density.problem), rng)
        run = draw(density, surveyed, 1, Settings(draws, tune), rng)
        if run.draws.heights.size < draws:
            raise KeyboardInterrupt
        points = jump(density, surveyed, run.draws, rng).draws.points[0]
        return bounded(points, self._priors.bounds).T, int(run.statistics["diverging"].sum())
