"""Models whose posteriors have several modes, ridges or plateaus, and those posteriors by quadrature."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

import bayesfit as bf
from bayesfit.bayesian import compat
from bayesfit.model import built_of
from bayesfit.optimize.descent import values_at


def wave(weight, truth, parameters, *, events, bins=20, resolution=0.03, seed=1, **options):
    """Events on (0, 1) with the density `weight`, smeared, and a flat simulation of 20,000."""
    rng, names = np.random.default_rng(seed), {"sin": np.sin, "cos": np.cos, "exp": np.exp, **truth}
    grid = np.linspace(0, 1, 20_001)
    cumulative = np.cumsum(eval(weight, {**names, "xt": grid}))
    true, xt = np.interp(rng.random(events), cumulative / cumulative[-1], grid), rng.random(20_000)
    simulation = {"x": xt + rng.normal(0, resolution, len(xt)), "xt": xt}
    channel = bf.Channel(
        data={"x": true + rng.normal(0, resolution, events)},
        bins={"x": np.linspace(0, 1, bins + 1)},
        samples={"s": bf.Simulation(simulation, weight=weight, **options)},
    )
    return bf.Model(channel, parameters=parameters)


def plateau():
    """A peak near L = 2, and most of the mass on the plateau above it."""
    rng = np.random.default_rng(1)
    xt = rng.random(20_000)
    simulation, true = {"x": xt + rng.normal(0, 0.05, 20_000), "xt": xt}, rng.random(20_000)
    true = true[rng.random(20_000) * 1.13 < 1 + 0.13 * true][:5000]
    channel = bf.Channel(
        data={"x": true + rng.normal(0, 0.05, 5000)},
        bins={"x": np.linspace(0, 1, 21)},
        samples={"s": bf.Simulation(simulation, weight="1 + xt / L**2")},
    )
    return bf.Model(channel, parameters={"L": bf.Parameter(2, bounds=(0.1, 1e5))})


def octant(nuisances=0):
    """Two solutions for a mixing angle, and perhaps nuisance parameters that each bend the shape a little."""
    rng, weight = np.random.default_rng(1), "1-4*s*(1-s)*sin(3*xt)**2*.9+0.15*s*xt"
    xt, true = rng.random(20_000), rng.random(8000)
    true = true[rng.random(8000) * 1.2 < eval(weight, {"sin": np.sin, "s": 0.38, "xt": true})]
    data = {"x": true + rng.normal(0, 0.03, len(true))}
    simulation = {"x": xt + rng.normal(0, 0.03, 20_000), "xt": xt}
    parameters = {f"t{k}": bf.Parameter(0, constraint=(0, 1)) for k in range(nuisances)}
    scale = "1" + "".join(f" + t{k} * c{k}" for k in range(nuisances))
    bends = {f"c{k}": 0.02 * np.cos((1 + 1.3 * k) * np.linspace(0, 1, 20) + k) for k in range(nuisances)}
    samples = {
        "s": bf.Simulation(
            simulation, weight=weight, scale=scale, per_bin={"x": np.linspace(0.025, 0.975, 20), **bends}
        )
    }
    channel = bf.Channel(data=data, bins={"x": np.linspace(0, 1, 21)}, samples=samples)
    return bf.Model(channel, parameters={"s": bf.Parameter(0.45, bounds=(0.2, 0.8)), **parameters})


def weak_peak():
    """A narrow peak of about three standard deviations, over a ridge of small amplitudes at any position."""
    parameters = {"A": bf.Parameter(0.1, bounds=(0, 2)), "m": bf.Parameter(0.3, bounds=(0.05, 0.95))}
    weight, truth = "1 + A * exp(-((xt - m) / 0.01)**2 / 2)", {"A": 0.4, "m": 0.62}
    return wave(weight, truth, parameters, events=5000, bins=60, resolution=0.008)


def three_phases():
    parameters = {"A": bf.Parameter(0.3, bounds=(0, 0.9)), "phi": bf.Parameter(1, bounds=(0, 2 * np.pi))}
    return wave("1 + A * cos(12 * xt + 3 * phi)", {"A": 0.2, "phi": 0.9}, parameters, events=4000)


def periodic():
    """A phase whose one mode lies across the two ends of its range."""
    parameters = {"phi": bf.Parameter(1, bounds=(-np.pi, np.pi))}
    return wave("1 + 0.2 * cos(12 * xt + phi)", {"phi": 3.1}, parameters, events=4000)


def sign(events=2000):
    """The data measure a² well and the sign of a poorly."""
    parameters = {"a": bf.Parameter(0.5, bounds=(-1.5, 1.5))}
    return wave("1 + a**2 * xt + 0.04 * a * cos(6 * xt)", {"a": 1}, parameters, events=events, bins=10)


def narrow_width(n_simulated=20_000, truth=0.5, **options):
    """A width below the resolution of 1. Where it is tiny, few simulated events carry the weight."""
    rng = np.random.default_rng(0)
    xt = rng.normal(0, 1, n_simulated)
    simulation = {"x": xt + rng.normal(0, 1, n_simulated), "xt": xt}
    channel = bf.Channel(
        data={"x": rng.normal(0, truth, 5000) + rng.normal(0, 1, 5000)},
        bins={"x": np.linspace(-2, 2, 11)},
        samples={"s": bf.Simulation(simulation, weight="exp(-0.5*(xt/s)**2 + 0.5*xt**2)")},
    )
    return bf.Model(channel, parameters={"s": bf.Parameter(0.5, bounds=(0.02, 2))}, **options)


class Linear:
    """Each bin has its own factor, the factors have a correlated constraint, and the data's variance is known."""

    def __init__(self, size):
        rng, steps = np.random.default_rng(1), np.arange(size)
        self.covariance = 0.01 * (0.8 ** np.abs(steps[:, None] - steps))
        self.nominal = rng.uniform(100, 400, size)
        self.data = rng.poisson(
            self.nominal * rng.multivariate_normal(np.ones(size), self.covariance)
        ).astype(float)

    def model(self, free=False):
        size = len(self.data)
        per_bin = {"x": np.arange(size) + 0.5, "k": np.arange(size)}
        sample = bf.Template(bf.Binned(self.nominal, 0), scale="mu * f[k]", per_bin=per_bin)
        bins = {"x": np.arange(size + 1)}
        return bf.Model(
            bf.Channel(data=bf.Binned(self.data), bins=bins, samples={"s": sample}, counting="observed"),
            parameters={
                "f": bf.Parameter([1.0] * size),
                "mu": bf.Parameter(1, bounds=(0, 3), fixed=not free),
            },
            constraints={"c": bf.Constraint(["f"], mean=np.ones(size), covariance=self.covariance)},
            statistic="gaussian",
        )

    def posterior(self):
        covariance = np.linalg.inv(np.linalg.inv(self.covariance) + np.diag(self.nominal**2 / self.data))
        return 1 + covariance @ (self.nominal * (self.data - self.nominal) / self.data), covariance

    def log_evidence(self):
        """Without the 2π of the data's density."""
        total = np.diag(self.data) + self.covariance * np.outer(self.nominal, self.nominal)
        return (
            stats.multivariate_normal(self.nominal, total).logpdf(self.data)
            + len(total) * np.log(2 * np.pi) / 2
        )


def failing_above(limit):
    """Example 1 with a weight in Python that cannot be traced, and that raises an exception above this slope."""

    def weight(x_true, a):
        if float(a) > limit:
            raise ZeroDivisionError("mine")
        return 1 + float(a) * x_true

    example = bf.examples.example1(n_data=1000, n_simulated=1000, seed=1)
    channel = example.channel(samples={"s": bf.Simulation(example.simulation, weight=weight)})
    return bf.Model(channel, parameters={"a": bf.Parameter(0.5, bounds=(-0.9, limit))})


def assert_follows(draws, grid, log_density):
    """Each quantile of the draws lies where quadrature puts it, within four Monte Carlo errors."""
    cumulative = np.cumsum(np.exp(log_density - log_density.max()))
    for share in (0.025, 0.16, 0.5, 0.84, 0.975):
        below = (draws < np.interp(share, cumulative / cumulative[-1], grid)).astype(float)
        assert abs(below.mean() - share) < 4 * np.sqrt(share * (1 - share) / compat.ess_bulk(below))


class Exact(NamedTuple):
    cumulative: dict
    """By parameter, the edges of cells and the probability below each."""
    log_evidence: float

    def largest_error(self, trace):
        """By how much any quantile of any parameter is off, in probability."""
        errors = []
        for name, (edges, below) in self.cumulative.items():
            draws = np.sort(trace.posterior[name].to_numpy().ravel())
            errors.append(np.abs(np.searchsorted(draws, edges) / len(draws) - below).max())
        return max(errors)


def _costs(built, vectors):
    costs = np.empty(len(vectors))
    values_at(built.cost.address, np.ascontiguousarray(vectors), np.empty(vectors.shape[1]), costs)
    return costs


def _exact(edges, log_likelihood):
    """From the log likelihood at the cells' centres, under flat priors."""
    widths = np.meshgrid(*(np.diff(own) / np.ptp(own) for own in edges.values()), indexing="ij")
    logs = log_likelihood + np.log(widths).sum(axis=0)
    mass = special.softmax(logs)
    cumulative = {
        name: (own, np.append(0, np.moveaxis(mass, j, 0).reshape(len(own) - 1, -1).sum(axis=1).cumsum()))
        for j, (name, own) in enumerate(edges.items())
    }
    return Exact(cumulative, float(special.logsumexp(logs)))


def by_quadrature(model, **edges):
    centres = np.meshgrid(*((own[1:] + own[:-1]) / 2 for own in edges.values()), indexing="ij")
    costs = _costs(built_of(model), np.reshape(centres, (len(edges), -1)).T)
    return _exact(edges, -costs.reshape(centres[0].shape) / 2)


def over_nuisances(model, edges, draws):
    """Quadrature in the first parameter; at each value, importance sampling of the unit Gaussian others."""
    built, logs = built_of(model), []
    size = len(built.free) - 1
    z, best = np.random.default_rng(0).normal(size=(draws, size)), np.zeros(size)
    for value in (edges[1:] + edges[:-1]) / 2:

        def smooth(theta, value=value):
            gradient = np.empty(size + 1)
            return built.smooth_cost(np.append(value, theta), gradient) / 2, gradient[1:] / 2

        best = optimize.minimize(smooth, best, jac=True, method="L-BFGS-B").x
        hessian = np.array([smooth(best + step)[1] - smooth(best - step)[1] for step in 0.01 * np.eye(size)])
        root = np.linalg.cholesky(np.linalg.inv((hessian + hessian.T) / 0.04))
        costs = _costs(built, np.column_stack([np.full(draws, value), best + z @ root.T]))
        logs.append(special.logsumexp((z**2).sum(axis=1) / 2 - costs / 2) + np.log(np.diag(root)).sum())
    return _exact({built.free[0]: edges}, np.array(logs) - np.log(draws))


CASES = {
    "plateau": (plateau, {"L": np.geomspace(0.1, 1e5, 5001)}),
    "octant": (octant, {"s": np.linspace(0.2, 0.8, 1201)}),
    "weak peak": (weak_peak, {"A": np.linspace(0, 2, 101), "m": np.linspace(0.05, 0.95, 451)}),
    "three phases": (three_phases, {"A": np.linspace(0, 0.9, 121), "phi": np.linspace(0, 2 * np.pi, 601)}),
    "periodic": (periodic, {"phi": np.linspace(-np.pi, np.pi, 3001)}),
    "octant with 30 nuisances": (functools.partial(octant, 30), None),
}


@functools.cache
def case(name, draws=300):
    """A model and its exact posterior."""
    make, edges = CASES[name]
    model = make()
    return model, by_quadrature(model, **edges) if edges else over_nuisances(
        model, np.linspace(0.2, 0.8, 121), draws
    )
