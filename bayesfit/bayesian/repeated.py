"""Sampling many toys of one model with one compiled graph."""

import functools

import numpy as np
import pymc as pm

from bayesfit.bayesian.compat import begin_chain, compile_options
from bayesfit.bayesian.graph import pymc_model
from bayesfit.bayesian.modes import Posterior, modes_of
from bayesfit.bayesian.op import slot_for
from bayesfit.bayesian.priors import priors_of, require_proper
from bayesfit.bayesian.tuning import TARGET_ACCEPT, DenseMass, launch
from bayesfit.model import BuiltModel
from bayesfit.native import Floats, raise_pending
from bayesfit.optimize.search import Landscape


class ToySampler:
    """The NUTS of `sample`, one chain at a time. Not for two threads at once."""

    def __init__(self, built: BuiltModel) -> None:
        self._priors = priors_of(built)
        require_proper(self._priors)
        # Toys differ in their constraints too, so those go into the term that is swapped.
        self._slot, self._posterior = slot_for(built, "cost"), Posterior(built, self._priors)
        self._graph = pymc_model(built, self._priors, self._slot)
        self._gradient = self._graph.logp_dlogp_function(ravel_inputs=True, **compile_options({}))
        self._gradient.trust_input = True
        self._names = [variable.name for variable in self._graph.value_vars]

    def draws(
        self, toy: BuiltModel, fitted: Landscape, draws: int, tune: int, rng: np.random.Generator
    ) -> tuple[Floats, int]:
        """Draws by free parameter, and the number of divergences among them. `fitted` is the toy's fit."""
        self._slot.rebind(functools.partial(getattr, toy, "cost"))
        plain = all(toy.parameters[name].prior is None for name in toy.free)
        landscape = fitted if plain else modes_of(self._posterior.problem(toy))
        start = launch(landscape, self._priors, toy.space.indices(toy.free), 1, rng)
        columns = zip(self._names, self._priors, start.starts[0], strict=True)
        point = {name: np.asarray(prior.unbounded(x)) for name, prior, x in columns}
        step = pm.NUTS(
            model=self._graph,
            potential=DenseMass(start.covariance, tune),
            target_accept=TARGET_ACCEPT,
            logp_dlogp_func=self._gradient,
            initial_point=point,
        )
        begin_chain(step, rng, tune, draws)
        chain, divergences = np.empty((len(self._names), draws)), 0
        for number in range(-tune, draws):
            if number == 0:
                step.stop_tuning()
            point, (stats,) = step.step(point)
            if number >= 0:
                chain[:, number] = [point[name] for name in self._names]
                divergences += stats["diverging"]
        raise_pending()
        return np.array([prior.bounded(z) for prior, z in zip(self._priors, chain, strict=True)]), divergences
