import gc
import json
import warnings
from pathlib import Path

import cloudpickle
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import vectorize_graph

import bayesfit as bf
from bayesfit.bayesian.routine_ops import StatisticOp

POINT = {"a1": 1.7, "a2": 9.9, "a3": 14.2}
CASES = json.loads((Path(__file__).parents[1] / "data" / "statistic.json").read_text())


def differences(function, x, step=1e-6):
    return [(function(x + step * unit) - function(x - step * unit)) / (2 * step) for unit in np.eye(len(x))]


def compiled(model, mode):
    x = pt.dvector("x")
    term = bf.log_likelihood(model, {name: x[j] for j, name in enumerate(model.parameters)})
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*object mode.*")
        return pytensor.function([x], [term, pytensor.grad(term, x)], mode=mode)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_value_and_gradient_from_one_pass(peaks, mode):
    function, x = compiled(peaks, mode), np.array(list(POINT.values()))
    value, gradient = function(x)
    assert value == pytest.approx(-peaks.cost(POINT) / 2, rel=1e-14)
    assert gradient == pytest.approx(differences(lambda y: function(y)[0], x), rel=1e-5)
    assert sum(isinstance(node.op, StatisticOp) for node in function.maker.fgraph.apply_nodes) == 1
    value, gradient = function(np.array([-50.0, 10, 14]))
    assert (value, gradient.tolist()) == (-np.inf, [0, 0, 0])


def test_on_numba_the_op_never_returns_to_python_and_each_graph_keeps_its_own_model(monkeypatch):
    monkeypatch.setattr(StatisticOp, "perform", lambda *_: pytest.fail("Python was called"))
    expected = [-bf.examples.example2(seed=seed).model().cost(POINT) / 2 for seed in (1, 2)]
    functions = [compiled(bf.examples.example2(seed=seed).model(), "NUMBA") for seed in (1, 2)]
    functions[1] = cloudpickle.loads(cloudpickle.dumps(functions[1]))
    gc.collect()
    assert [function(list(POINT.values()))[0] for function in functions] == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_an_error_in_a_python_weight_reaches_the_user(mode):
    def weight(x_true, a):
        if float(a) > 50:
            raise ZeroDivisionError("mine")
        return 1 + float(a) * x_true

    example = bf.examples.example1(seed=1)
    channel = example.channel(samples={"s": bf.Simulation(example.simulation, weight=weight)})
    function = compiled(bf.Model(channel, parameters=example.parameters), mode)
    assert function([1.0])[0] == pytest.approx(-example.model().cost({"a": 1}) / 2)
    with pytest.raises((ZeroDivisionError, bf.InputError), match="mine"):
        function([99.0])


def test_constraints_stay_out_and_fixed_parameters_can_be_overridden():
    example = bf.examples.example2(seed=8)
    parameters = {
        **example.parameters,
        "a1": bf.Parameter(2, constraint=(3, 0.1)),
        "a3": bf.Parameter(14, fixed=True),
    }
    model, plain = example.model(parameters=parameters), example.model()
    for given in (POINT, {"a1": 1.7, "a2": 9.9}):
        value = bf.log_likelihood(model, given).eval(mode="FAST_COMPILE")
        assert value == pytest.approx(-plain.cost({"a3": 14, **given}) / 2, rel=1e-7)


def test_it_vectorises(slope):
    a, many = pt.dscalar("a"), pt.dvector("many")
    values = vectorize_graph(bf.log_likelihood(slope, {"a": a}), {a: many}).eval(
        {many: [0.5, 1]}, mode="FAST_COMPILE"
    )
    assert values == pytest.approx([-slope.cost({"a": x}) / 2 for x in (0.5, 1)])


def test_a_third_derivative_is_refused_and_not_wrong(slope):
    a = pt.dscalar("a")
    with pytest.raises(NullTypeGradError, match="no third derivatives"):
        pytensor.grad(pytensor.grad(pytensor.grad(bf.log_likelihood(slope, {"a": a}), a), a), a)


@pytest.mark.parametrize(
    ("values", "words"),
    [({}, "missing"), ({"a": 1, "b": 1}, "no parameter 'b'"), ({"a": [1, 2]}, "scalar"), ([1], "map")],
)
def test_bad_values(slope, values, words):
    with pytest.raises(bf.InputError, match=words):
        bf.log_likelihood(slope, values)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_the_statistic_on_tensors(mode):
    inputs = [*pt.dvectors("n", "w", "v"), pt.dscalar("events")]
    chi2 = bf.tensor.median_chi2(*inputs)
    function = pytensor.function(inputs, [chi2, *pytensor.grad(chi2, inputs[1:3])], mode=mode)
    plain = [case for case in CASES if "data_sumw2" not in case]
    assert len(plain) == 11
    for case in plain:
        value = function(*(case[key] for key in ("counts", "sumw", "sumw2", "n_simulated")))[0]
        assert abs(value - case["median"]) <= 1e-8 * (1 + case["median"])

    n, w, v = np.array([[30.0, 0, 50, 20, 44, 0], [41, 0, 37, 33, 40, 2], [52, 0, 40, 45, 31, 1]])
    _, by_w, by_v = function(n, w, v, 150)
    used = w > 0
    assert by_w[used] == pytest.approx(
        differences(lambda x: bf.statistics.median_chi2(n[used], x, v[used], 150), w[used]), abs=1e-7
    )
    assert by_v[used] == pytest.approx(
        differences(lambda x: bf.statistics.median_chi2(n[used], w[used], x, 150), v[used]), abs=1e-7
    )
    assert function(n, -w, v, 150)[0] == np.inf
    assert np.isnan(function(n + 0.5, w, v, 150)[0])
    with pytest.raises(ValueError, match="one shape"):
        function(n, w[1:], v, 150)


def test_known_tensors_are_checked_at_once():
    with pytest.raises(bf.InputError, match="whole numbers"):
        bf.tensor.median_chi2([1.5, 2, 3], pt.dvector(), pt.dvector(), 10)
    with pytest.raises(bf.InputError, match="one shape"):
        bf.tensor.median_chi2([1, 2, 3], [1, 2], pt.dvector(), 10)
