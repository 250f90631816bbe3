import numpy as np
import pytest

import bayesfit as bf
from bayesfit.model import built_of
from bayesfit.studies.toys import ToyGenerator
from tests.likelihood.oracle import check_derivatives

N, S, B = np.array([14.0, 9, 0, 4]), np.array([1.0, 3, 1, 2]), np.array([10.0, 6, 2, 1])


def counting(counts, signal, background, statistic="poisson", noise=0.0, **options):
    samples = {
        "s": bf.Template(bf.Binned(signal, noise * np.array(signal)), scale="mu"),
        "b": bf.Template(bf.Binned(background, noise * np.array(background))),
    }
    data = counts if counts is None or isinstance(counts, bf.Binned) else bf.Binned(counts)
    channel = bf.Channel(data=data, bins={"x": range(len(signal) + 1)}, samples=samples)
    return bf.Model(
        channel, parameters={"mu": bf.Parameter(1, bounds=(-1, 20))}, statistic=statistic, **options
    )


@pytest.mark.parametrize("weight", [1, 2.5])
@pytest.mark.parametrize("statistic", ["median", "all-bins", "poisson", "pearson"])
def test_the_marginal_term(statistic, weight):
    data = bf.Binned(weight * N, weight**2 * N)
    plain, marginal = (counting(data, S, B, statistic, 0.4, marginal=flag) for flag in (False, True))
    w, v = 1.5 * S + B, 0.4 * (1.5**2 * S + B)
    c = 1 if statistic == "poisson" else weight * N.sum() / w.sum()
    term = 0 if statistic == "pearson" else np.log1p(c * v / w / weight).sum()
    assert marginal.cost({"mu": 1.5}) - plain.cost({"mu": 1.5}) == pytest.approx(term, abs=1e-12)
    assert built_of(plain).expectation(np.array([1.5]), np.empty((3, 4))) == pytest.approx(term)
    assert built_of(marginal).tested(np.array([1.5])) == plain.cost({"mu": 1.5})
    check_derivatives(marginal, {"mu": 1.5})


def test_one_bin_no_events_and_a_prediction_of_zero():
    assert counting([0], [1], [3]).cost({"mu": 2}) == pytest.approx(10)
    assert counting([9], [2], [5]).cost({"mu": 2}) == pytest.approx(0, abs=1e-12)
    wall = counting([3, 0], [1, 2], [3, 0])
    assert wall.cost({"mu": 0}) == pytest.approx(0, abs=1e-12)
    assert wall.gradient({"mu": 0})["mu"] == pytest.approx(4)
    assert wall.cost({"mu": -1e-9}) == counting([3, 1], [1, 2], [3, 0]).cost({"mu": 0}) == np.inf
    with pytest.raises(bf.InputError, match="statistic='poisson'"):
        counting([9], [2], [5], "median", 1)


def test_each_channel_has_its_own_statistic():
    parts = {name: counting(N, S, B, name, 0.4) for name in ("median", "poisson", "gaussian")}
    channels = {
        name: bf.Channel(**{**vars(part.channels["main"]), "statistic": name}) for name, part in parts.items()
    }
    model = bf.Model(channels, parameters=parts["median"].parameters, statistic="pearson")
    assert model.cost({"mu": 2}) == pytest.approx(sum(part.cost({"mu": 2}) for part in parts.values()))
    assert model.ndof == 2 + 4 + 4 - 1


def constrained(constraint, **parameter):
    sample = bf.Template(
        bf.Binned(B, 0), scale="flux[k] * g", per_bin={"x": np.arange(4) + 0.5, "k": [0, 1, 1, 2]}
    )
    channel = bf.Channel(data=bf.Binned(N), bins={"x": range(5)}, samples={"b": sample})
    parameters = {"flux": bf.Parameter([1, 1, 1], **parameter), "g": bf.Parameter(1)}
    return bf.Model(
        channel,
        parameters=parameters,
        statistic="poisson",
        constraints={"outside": constraint} if constraint else None,
    )


COVARIANCE = 0.01 * (np.diag([1.0, 2, 3, 4]) + 0.8)
MEAN = np.array([1.1, 1.0, 0.9, 1.2])


@pytest.mark.parametrize("fixed", [[False] * 3, [False, True, False]])
def test_a_correlated_constraint_loses_the_rows_of_fixed_elements(fixed):
    model = constrained(bf.Constraint(["g", "flux"], mean=MEAN, covariance=COVARIANCE), fixed=fixed)
    values, kept = {"g": 0.8, "flux": [1.2, 1.0, 0.7]}, ~np.array([False, *fixed])
    gaps = (np.array([0.8, 1.2, 1.0, 0.7]) - MEAN)[kept]
    term = gaps @ np.linalg.solve(COVARIANCE[np.ix_(kept, kept)], gaps)
    assert model.cost(values) == pytest.approx(constrained(None).cost(values) + term, rel=1e-12)
    assert model.ndof == 4
    check_derivatives(model, values)


def test_toys_redraw_a_correlated_constraint():
    built = built_of(constrained(bf.Constraint(["flux", "g"], mean=MEAN, covariance=COVARIANCE)))
    generator = ToyGenerator(built, np.ones(4))
    means = np.array([generator.toy(1, number).constraint_terms[0].means for number in range(1500)])
    whitened = (means - 1) @ np.linalg.inv(np.linalg.cholesky(COVARIANCE)).T
    assert whitened.T @ whitened / 1500 == pytest.approx(np.eye(4), abs=4.5 * np.sqrt(2 / 1500))
    assert generator.discrete_means is None


@pytest.mark.parametrize(
    ("names", "mean", "matrix", "message"),
    [
        (["flux"], [1, 1], np.eye(3), "2 means for the 3 parameters"),
        (["flux"], 1, np.eye(2), "must be 3 × 3"),
        (["flux"], 1, [[1, 0, 2], [0, 1, 0], [2, 0, 1]], r"not positive definite.*'flux\[0\]', 'flux\[2\]'"),
        (["flux", "flux[1]"], 1, np.eye(4), "would count twice"),
        (["flix"], 1, np.eye(3), "Did you mean 'flux'"),
    ],
)
def test_a_bad_constraint_is_named(names, mean, matrix, message):
    with pytest.raises(bf.InputError, match=f"constraint 'outside'.*{message}"):
        constrained(bf.Constraint(names, mean=mean, covariance=matrix))


@pytest.mark.parametrize("marginal", [False, True])
@pytest.mark.parametrize("statistic", ["median", "poisson", "gaussian"])
def test_asimov_data_fit_back_to_their_values(statistic, marginal):
    model = counting(None, 10 * S, 10 * B, statistic, 0.5, marginal=marginal)
    with pytest.raises(bf.InputError, match="asimov"):
        bf.fit(model)
    expected = model.asimov({"mu": 2.5}, events=500 if statistic == "median" else None)
    means = 25 * S + 10 * B
    assert expected.channels["main"].data.values == pytest.approx(
        means * (500 / means.sum() if statistic == "median" else 1)
    )
    assert bf.fit(expected, intervals=False).values["mu"] == pytest.approx(2.5, abs=2e-3)


def test_a_prediction_given_as_data_gets_a_note():
    example = bf.examples.example1(seed=8)
    predicted = example.model().predict({"a": 1.0})["main"]
    assert "asimov" in " ".join(
        bf.Model(example.channel(data=predicted), parameters=example.parameters).notes
    )
    by_hand = bf.Binned(predicted.values, predicted.variances)
    assert "asimov" in " ".join(
        bf.fit(bf.Model(example.channel(data=by_hand), parameters=example.parameters)).notes
    )
    assert "asimov" not in " ".join(bf.fit(example.model()).notes)


def test_asimov_data_open_no_minimum_where_the_cost_rises_slowly():
    means = np.linspace(1500, 500, 5)
    channel = bf.Channel(
        data=None, bins={"x": range(6)}, samples={"s": bf.Template(bf.Binned(means, 0), scale="mu")}
    )
    model = bf.Model(
        channel,
        parameters={"mu": bf.Parameter(1, bounds=(0.1, 1000))},
        statistic="gaussian",
        marginal=True,
        covariances={"scale": bf.Covariance(np.full((5, 5), 0.2**2), over=["main"], fractional=True)},
    ).asimov()
    assert bf.fit(model).values["mu"] == pytest.approx(1, abs=1e-4)
    for mu in (1.5, 2.5, 30):
        check_derivatives(model, {"mu": mu})


def test_asimov_data_that_do_not_fit_back_are_invalid():
    means = np.linspace(30, 10, 20)
    samples = {
        "s": bf.Template(bf.Binned(means, means), scale="mu"),
        "b": bf.Template(bf.Binned([5] * 20, [2] * 20)),
    }
    channel = bf.Channel(data=bf.Binned(means.round()), bins={"x": range(21)}, samples=samples)
    model = bf.Model(
        channel, parameters={"mu": bf.Parameter(1, bounds=(0, 10))}, statistic="all-bins", marginal=True
    )
    best = bf.fit(model.asimov())
    assert not best.valid and "do not fit back" in best.notes[0]


def test_asimov_holds_a_fixed_parameter_at_its_given_value():
    model = constrained(None, fixed=True).asimov({"g": 2, "flux[1]": 1.3})
    assert model.parameters["flux"].start == (1, 1.3, 1)
    assert bf.fit(model).values == pytest.approx(
        {"g": 2, "flux[0]": 1, "flux[1]": 1.3, "flux[2]": 1}, abs=1e-4
    )
