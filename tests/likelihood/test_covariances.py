import pickle

import numpy as np
import pytest
from scipy import stats

import bayesfit as bf
from bayesfit.bayesian.predictive import Replicas
from bayesfit.model import built_of
from bayesfit.studies.toys import ToyGenerator
from tests.likelihood.oracle import check_derivatives

SIGNAL = {"near": np.array([20.0, 50, 30, 10]), "far": np.array([5.0, 12, 9])}
BACKGROUND = {"near": np.array([200.0, 150, 100, 80]), "far": np.array([60.0, 50, 45])}
COUNTS = {"near": np.array([231.0, 190, 141, 83]), "far": np.array([70.0, 55, 61])}


def random_covariance(size, error, seed):
    root = np.random.default_rng(seed).normal(size=(size, size + 2)) * error / np.sqrt(size + 2)
    return root @ root.T


def two_channels(statistic, covariances, *, size=1, noise=0.5, channel=None, **options):
    channels = {
        name: bf.Channel(
            data=bf.Binned(
                size * COUNTS[name]
                if size == 1
                else np.rint(
                    size * (1.1 * signal + BACKGROUND[name])
                    + np.sqrt(size) * (COUNTS[name] - signal - BACKGROUND[name])
                )
            ),
            bins={"x": range(len(signal) + 1)},
            samples={
                "s": bf.Template(bf.Binned(size * signal, size * noise * signal), scale="mu"),
                "b": bf.Template(bf.Binned(size * BACKGROUND[name], size * noise * BACKGROUND[name])),
            },
            **(channel or {}).get(name, {}),
        )
        for name, signal in SIGNAL.items()
    }
    parameters = {"mu": bf.Parameter(1, bounds=(0, 10))}
    return bf.Model(channels, parameters=parameters, statistic=statistic, covariances=covariances, **options)


@pytest.mark.parametrize("marginal", [False, True])
@pytest.mark.parametrize("counting", ["expected", "observed", "cnp", "none"])
def test_gaussian_with_an_absolute_and_a_fractional_matrix_and_an_excluded_bin(counting, marginal):
    absolute, fractional = random_covariance(7, 9, 1), random_covariance(10, 0.1, 2)
    covariances = {
        "a": bf.Covariance(absolute, over=["far", "near"]),
        "f": bf.Covariance(fractional, over=["near.s", "far", "far.s"], fractional=True),
    }
    channel = {"near": {"counting": counting, "exclude": [0, 1, 0, 0]}, "far": {"counting": counting}}
    model = two_channels("gaussian", covariances, channel=channel, marginal=marginal)

    mu = 1.3
    s, b, n = (np.concatenate(list(rows.values())) for rows in (SIGNAL, BACKGROUND, COUNTS))
    w, v = mu * s + b, 0.5 * (mu**2 * s + b)
    counted = {"expected": w, "observed": n, "cnp": 3 / (1 / n + 2 / w), "none": 0}[counting]
    p, adding = np.r_[mu * s[:4], w[4:], mu * s[4:]], np.eye(7)[:, [0, 1, 2, 3, 4, 5, 6, 4, 5, 6]]
    order, kept = [3, 4, 5, 6, 0, 1, 2], [0, 2, 3, 4, 5, 6]
    total = (
        np.diag(counted + v)
        + absolute[np.ix_(order, order)]
        + adding @ (fractional * np.outer(p, p)) @ adding.T
    )
    total, r = total[np.ix_(kept, kept)], (n - w)[kept]
    chi2 = r @ np.linalg.solve(total, r)
    assert model.cost({"mu": mu}) == pytest.approx(chi2 + marginal * np.linalg.slogdet(total)[1], rel=1e-12)
    assert model.ndof == 5
    check_derivatives(model, {"mu": mu})

    built = built_of(model)
    assert built.tested(np.array([mu])) == pytest.approx(chi2, rel=1e-12)
    whole = stats.multivariate_normal(np.zeros(6), total).logpdf(r)
    rest = stats.multivariate_normal(np.zeros(5), total[1:, 1:]).logpdf(r[1:])
    assert Replicas.at(built, np.array([[mu]])).log_density()[0, 0] == pytest.approx(whole - rest)
    assert pickle.loads(pickle.dumps(model)).cost({"mu": mu}) == model.cost({"mu": mu})


def test_a_constant_covariance_and_data_of_any_sign():
    matrix, data = random_covariance(4, 1e-40, 3), 1e-40 * np.array([-1.0, 0, 2, 0.5])
    shape = bf.Template(bf.Binned(1e-40 * np.array([1.0, 0, -1, 2]), 0), scale="a")
    channel = bf.Channel(data=bf.Binned(data, 0), bins={"x": range(5)}, samples={"s": shape}, counting="none")
    covariances = {"c": bf.Covariance(matrix, over=["main"])}
    model = bf.Model(
        channel, parameters={"a": bf.Parameter(0)}, statistic="gaussian", covariances=covariances
    )
    r = data + 0.7e-40 * np.array([1.0, 0, -1, 2])
    assert model.cost({"a": -0.7}) == pytest.approx(r @ np.linalg.solve(matrix, r), rel=1e-10)
    assert model.ndof == 3


@pytest.mark.parametrize("fractional", [False, True])
@pytest.mark.parametrize("statistic", ["poisson", "median", "pearson"])
def test_nuisance_parameters_have_right_derivatives(statistic, fractional):
    matrix = random_covariance(7, 0.05 if fractional else 6, 4)
    model = two_channels(
        statistic, {"c": bf.Covariance(matrix, over=["near", "far.b"], fractional=fractional)}, marginal=True
    )
    assert model.parameters["c"].start == (0,) * 7
    check_derivatives(model, {"mu": 1.2, "c": np.linspace(-1, 1, 7)})


@pytest.mark.parametrize("fractional", [False, True])
@pytest.mark.parametrize("statistic", ["poisson", "median"])
def test_a_covariance_agrees_with_gaussian_where_counts_are_large(statistic, fractional):
    rng, x = np.random.default_rng(5), np.linspace(0, 1, 41)[:-1]
    nominal = 1e5 * (2 - x)
    relative = 0.01**2 * np.exp(-np.abs(np.subtract.outer(x, x)) / 0.3)
    matrix = relative if fractional else relative * np.outer(nominal, nominal)
    counts = rng.poisson(nominal * (1 + rng.multivariate_normal(0 * x, relative)))

    def fitted(name):
        # The median's free normalisation is a parameter under the others.
        free = name != "median" and statistic == "median"
        scale = "(1 + a * (c - 0.5))" + (" * k" if free else "")
        sample = bf.Template(bf.Binned(nominal, nominal / 10), scale=scale, per_bin={"x": x + 0.01, "c": x})
        channel = bf.Channel(data=bf.Binned(counts), bins={"x": np.linspace(0, 1, 41)}, samples={"s": sample})
        parameters = {"a": bf.Parameter(0, bounds=(-0.5, 0.5)), **({"k": bf.Parameter(1)} if free else {})}
        covariances = {"detector": bf.Covariance(matrix, over=["main"], fractional=fractional)}
        return bf.fit(
            bf.Model(channel, parameters=parameters, statistic=name, covariances=covariances), intervals=["a"]
        )

    found, normal = fitted(statistic), fitted("gaussian")
    ends = [np.array([fit.intervals["a"].lower, fit.intervals["a"].upper]) for fit in (found, normal)]
    assert ends[0] == pytest.approx(ends[1], abs=0.05 * np.ptp(ends[1]) / 2)
    assert found.statistic - found.ndof == pytest.approx(normal.statistic - normal.ndof, abs=1)


@pytest.mark.parametrize("counting", ["expected", "none"])
def test_toys_have_the_stated_covariance(counting):
    matrix = random_covariance(7, 9, 6)
    channel = {name: {"counting": counting} for name in SIGNAL}
    built = built_of(
        two_channels("gaussian", {"c": bf.Covariance(matrix, over=["near", "far"])}, noise=0, channel=channel)
    )
    generator = ToyGenerator(built, np.array([1.0]))
    toys = np.array([generator.toy(1, number).counts for number in range(2000)])
    mean = np.concatenate([SIGNAL[name] + BACKGROUND[name] for name in SIGNAL])
    total = matrix + np.diag(mean * (counting == "expected"))
    whitened = (toys - mean) @ np.linalg.inv(np.linalg.cholesky(total)).T
    assert whitened.T @ whitened / 2000 == pytest.approx(np.eye(7), abs=4.5 * np.sqrt(2 / 2000))
    assert (toys == np.rint(toys)).all() == (counting == "expected")


def changed(matrix, *cells):
    matrix = matrix.copy()
    for i, j, value in cells:
        matrix[i, j] = value
    return matrix


@pytest.mark.parametrize(
    ("matrix", "over", "message"),
    [
        (np.eye(6), ["near", "far"], r"covariance 'c'.*6 × 6.*7 × 7.*4 bins of 'near', 3 bins of 'far'"),
        (changed(np.eye(7), (1, 5, 0.5)), ["near", "far"], r"'c'.*not symmetric: row 1 has 0.5 in column 5"),
        (
            changed(np.eye(7), (1, 5, 900), (5, 1, 900)),
            ["near", "far"],
            r"'c'.*not positive definite.*bin 1 .*'near'.*bin 1 .*'far'",
        ),
        (np.eye(3), ["far.signal"], "no channel or sample 'far.signal'"),
        (np.eye(6), ["far", "far"], "twice"),
    ],
)
def test_a_bad_matrix_is_named_with_its_rows(matrix, over, message):
    with pytest.raises(bf.InputError, match=message):
        two_channels("gaussian", {"c": bf.Covariance(matrix, over=over)})


def test_mixed_statistics_are_not_linked_and_names_do_not_clash():
    covariance = bf.Covariance(np.eye(7), over=["near", "far"])
    with pytest.raises(bf.InputError, match="all 'gaussian', or none"):
        two_channels("gaussian", {"c": covariance}, channel={"far": {"statistic": "poisson"}})
    with pytest.raises(bf.InputError, match="both a parameter and a covariance"):
        two_channels("poisson", {"mu": covariance})


def test_notes_on_correlation_matrices_and_negative_eigenvalues():
    def notes(matrix):
        return " ".join(two_channels("poisson", {"c": bf.Covariance(matrix, over=["far"])}).notes)

    assert "like a correlation matrix" in notes(0.5 + 0.5 * np.eye(3))
    assert "negative eigenvalues" in notes(changed(4 * np.eye(3), (0, 1, 6), (1, 0, 6)))
    assert notes(4 * np.ones((3, 3))) == ""


@pytest.mark.parametrize(
    ("counting", "error", "marginal", "biased"),
    [
        ("expected", 0.03, False, True),
        ("expected", 0.03, True, False),
        ("cnp", 0.03, False, True),
        ("cnp", 0, False, False),
        ("observed", 0, False, True),
        ("observed", 0.03, False, False),
    ],
)
def test_the_bias_of_gaussian_is_noted_as_toys_show_it(counting, error, marginal, biased):
    rng, means = np.random.default_rng(7), np.full(100, 100.0)
    samples = {"s": bf.Template(bf.Binned(means, 0), scale="mu")}
    model = bf.Model(
        bf.Channel(data=bf.Binned(means), bins={"x": range(101)}, samples=samples, counting=counting),
        parameters={"mu": bf.Parameter(1, bounds=(0.1, 10))},
        statistic="gaussian",
        covariances={"c": bf.Covariance(error**2 * np.outer(means, means), over=["main"])} if error else None,
        marginal=marginal,
    )
    sigma, grid, estimates = np.hypot(error, 0.01), np.linspace(0.85, 1.2, 71), []
    for _ in range(60):
        toy = built_of(model).with_counts(rng.poisson(means * rng.normal(1, error)))
        estimates.append(grid[np.argmin([toy.evaluate([mu])[0] for mu in grid])])
    stated = [float(note.split("by about ")[1].split()[0]) for note in model.notes if "biases 'mu'" in note]
    assert len(stated) == biased
    assert (np.mean(estimates) - 1) / sigma == pytest.approx(sum(stated), abs=0.6)


def test_weighted_events_are_counted_anew_in_expected_results():
    events = {"x": np.random.default_rng(1).uniform(0, 4, 4000), "w": np.full(4000, 0.5)}
    samples = {"s": bf.Template(bf.Binned([500] * 4, 0), scale="mu")}
    channel = bf.Channel(
        data=events, data_weight="w", bins={"x": range(5)}, samples=samples, counting="observed"
    )
    model = bf.Model(channel, parameters={"mu": bf.Parameter(1, bounds=(0, 50))}, statistic="gaussian")
    interval = bf.fit(model.asimov({"mu": 9})).intervals["mu"]
    assert (interval.upper - interval.lower) / 2 == pytest.approx(np.sqrt(9 / 4000), rel=1e-3)
