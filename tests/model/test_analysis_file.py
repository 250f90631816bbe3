"""The analysis file: a stored one keeps its meaning, and a faulty or hostile one is refused."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesfit as bf
from bayesfit.model import input_files
from bayesfit.model.priors import PriorCall, parse_prior

FOLDER = Path(__file__).parents[1] / "data" / "format1"
TEXT = (FOLDER / "analysis.toml").read_text(encoding="utf-8")
VALUES = {"a": 1.2, "shift": 0.25, "noise": 0.8}
COST = 8.4834735908


@pytest.fixture
def load(tmp_path):
    folder = shutil.copytree(FOLDER, tmp_path / "runs [old]")

    def load(text):
        (folder / "analysis.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return bf.load(folder / "analysis.toml")

    return load


def changed(old, new):
    assert old in TEXT
    return TEXT.replace(old, new)


def test_format_1_keeps_its_meaning():
    model = bf.load(FOLDER / "analysis.toml")
    assert model.cost(VALUES) == pytest.approx(COST, abs=1e-8)
    assert model.ndof == (7 - 2) + (4 - 2) - 3 + 1
    assert model.derived == {"ratio": "a / noise"}
    assert model.parameters["noise"] == bf.Parameter(1, bounds=(0, np.inf), prior="LogNormal(0, sigma=0.5)")
    assert input_files(model)[0] == FOLDER / "analysis.toml"
    assert set(input_files(model)) == set(FOLDER.iterdir())


def test_the_stored_cost_is_what_numpy_gives(binned):
    sim = pd.concat(map(pd.read_csv, sorted(FOLDER.glob("simulation*")))).eval(
        "shape = 1 + 1.2 * x_true**1.5"
    )
    data = pd.read_csv(FOLDER / "data.txt", sep=";", decimal=",", names=["x", "c", "e"]).query(
        "abs(c) < 0.95"
    )
    rows = pd.read_csv(FOLDER / "bins.csv").sort_values(["x", "c"])[1:]
    bins, part = {"x": np.linspace(0, 1, 5), "c": [-1, 0, 1]}, sim.query("kind > 0 and abs(c) < 0.95")
    n, u, n_data = binned(data, bins, 1 / data["e"]).reshape(3, -1)[:, 1:]
    w, v, k = binned(part, bins, part["w"] * part["shape"]).reshape(3, -1)[:, 1:]
    effective = pd.read_csv(FOLDER / "bins.csv").sort_values(["x", "c"]).eval("(background / error)**2")
    f, n2 = 1 + 0.25 * rows["slope"], k.sum() + 400 * effective[1:].sum() / effective.sum()
    w, v = w * f + 0.8 * rows["background"], v * f**2 + (0.8 * rows["error"]) ** 2
    signal = bf.Binned(n, u, entries=n_data.sum()), bf.Binned(w, v, entries=n2)

    part = sim.query("kind == 0")
    w, v, k = binned(part, {"x": [0, 0.25, 0.5, 0.75, 1.5]}, part["shape"])
    flat = np.array([4, 4, 4, 5])
    control = bf.Binned([31, 40, 44, 55]), bf.Binned(w + 0.8 * flat, v + 0.32 * flat, entries=k.sum() + 34)
    total = sum(bf.homogeneity_test(*pair).statistic for pair in (signal, control)) + (0.25 / 0.5) ** 2
    assert total == pytest.approx(COST, abs=1e-8)


@pytest.mark.parametrize("ends", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_any_encoding_and_line_ends(encoding, ends, load):
    model = load(TEXT.replace("\n", ends).encode(encoding))
    assert model.cost(VALUES) == pytest.approx(COST, abs=1e-8)
    assert model.parameters["a"].label == "slope, in 1/µm"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "statistic =",
            "statistics =",
            "analysis.toml: The key 'statistics' is unknown. Did you mean 'statistic'",
        ),
        ("bounds = [-0.9", "bound = [-0.9", "'bound' in parameters.a is unknown. Did you mean 'bounds'"),
        (
            'weight = "w',
            'weights = "w',
            "in channels.signal.samples.events is unknown. Did you mean 'weight'",
        ),
        ("events = [", "event = [", "Did you mean 'events'"),
        ("errors =", "error =", "Did you mean 'errors'"),
        ("separator =", "seperator =", "Did you mean 'separator'"),
        ("start = 0, ", "", "The key 'start' is missing in parameters.shift"),
        ("start = 0.5", "start = 50", "parameters.a: The start 50 must"),
        ("start = 0.5", "start = 0,5", r"not valid TOML.*line 7.*The line reads: a = \{"),
        ("format = 1\n", "format = 2\n", "Upgrade bayesfit"),
        ("format = 1\n", 'format = "1"\n', "The format is a number"),
        ('"median"', "“median”", "Use plain quotes"),
        ('"data.txt"', r'"C:\Users\data.txt"', "forward slashes"),
        ('"data.txt"', '"date.txt"', "There is no file .* Did you mean 'data.txt'"),
        ('"data.txt"', '"~nobody at all/data.txt"', "There is no file"),
        ("{ values = [31, 40, 44, 52, 3] }", "[31, 40, 44, 52, 3]", r"Counts go in as \{ values"),
        ("merge = 10", "merge = " + "[" * 5000 + "]" * 5000, "too deeply"),
        ("merge = 10", "a . 'b' ." * 5000 + "c = 1", "too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_are_named(old, new, message, load):
    with pytest.raises(bf.InputError, match=message):
        load(changed(old, new))


def test_a_missing_file(tmp_path):
    with pytest.raises(bf.InputError, match="Cannot read the analysis file"):
        bf.load(tmp_path / "absent.toml")


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {as_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_toml, value))}]"
    return value.decode() if isinstance(value, bytes) else json.dumps(value).replace("Infinity", "inf")


def with_each_replaced(value, odd):
    yield odd
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        for item in with_each_replaced(value[key], odd):
            twin = value.copy()
            twin[key] = item
            yield twin


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "odd",
    [b"true", b"-1", b"nan", b"9" * 400, b'""', b"2020-01-01", b"[]", b"[[1], 2]", b"{}"],
    ids=lambda b: b[:9],
)
def test_a_value_of_the_wrong_kind_never_crashes(odd, load):
    refused, documents = 0, list(with_each_replaced(tomllib.loads(TEXT), odd))[1:]
    for document in documents:
        try:
            model = load("\n".join(f"{key} = {as_toml(value)}" for key, value in document.items()))
        except bf.InputError:
            refused += 1
        else:
            assert "ndof" in repr(model)
    assert refused > len(documents) / 2


HOSTILE = [
    "open('MARK', 'w')",
    "__import__('pathlib').Path('MARK').touch()",
    "eval('1')",
    "().__class__.__base__",
    "(lambda: 1)()",
    "[a for a in (1, 2)]",
    "(b := 1)",
    """f'{open("MARK", "w")}'""",
    "1) + (2",
    "1\nopen('MARK', 'w')",
    "exp(*[1])",
    "exp(x=1)",
]


@pytest.mark.parametrize("code", HOSTILE)
@pytest.mark.parametrize(
    ("old", "pattern"),
    [
        ('"w * shape"', "{}"),
        ('"a / noise"', "{}"),
        ('"x < 0.25 and c < 0"', "{}"),
        ('"LogNormal(0, sigma=0.5)"', "{}"),
        ('"LogNormal(0, sigma=0.5)"', "Normal(0, sigma={})"),
    ],
)
def test_formulas_and_priors_run_no_code(old, pattern, code, load, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(bf.InputError):
        load(changed(old, json.dumps(pattern.format(code))))
    assert not (tmp_path / "MARK").exists()


def test_names_never_reach_generated_code(load, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = """{0}"); open('MARK', 'w') ; %x = call @abort() # ../<b>"""
    text = changed("shift = ", f"{json.dumps(name)} = ").replace(
        '"1 + shift * slope"', json.dumps(f"1 + `{name}` * slope")
    )
    model = load(text.replace("channels.signal", f"channels.{json.dumps(name)}"))
    assert model.cost({"a": 1.2, name: 0.25, "noise": 0.8}) == pytest.approx(COST, abs=1e-8)
    assert "<b>" not in model._repr_html_()
    assert not (tmp_path / "MARK").exists()


def test_priors_are_read_as_numbers():
    assert parse_prior(" Gamma(2, beta=-1e-1 / 4 * pi)") == PriorCall("Gamma", (2,), {"beta": -0.025 * np.pi})
    assert parse_prior("Normal(" + "1+" * 490 + "1)").args == (491,)
    for text in ("Normal(0, sigma=1, sigma=2)", "Normal(0, 0/0)", "Normal(*1)"):
        with pytest.raises(bf.InputError, match="prior"):
            parse_prior(text)


SYSTEMATICS = """
marginal = true
statistic = "poisson"
constraints.flux = { names = ["flux"], mean = [1, 1, 1], covariance = "flux.txt" }
covariances.detector = { matrix = [[0.01, 0.005], [0.005, 0.02]], over = ["far.signal"], fractional = true }

[parameters]
flux = { start = [1, 1, 1], bounds = [[0, 2], [0, 3], [0, inf]], fixed = [false, false, true] }

[channels.far]
data = "counts.txt"
bins.E = [0, 1, inf]

[channels.far.samples.signal]
events = "simulation.csv"
weight = "flux[k]"
systematics.lumi = { up = 1.02, down = 0.98 }
systematics.mass = { at = { -2 = "0.8", "-0.5" = "1 - E / 50", 1 = "w" } }

[channels.far.samples.background]
histogram = [{ values = [3, 4], variances = 0 }, "counts.txt"]
systematics.lumi = { up = 1.02, down = 0.98 }
systematics.shape = { up = "varied.txt", down = { values = [12, 13], variances = 0 } }
"""


def with_systematics(folder, text=SYSTEMATICS):
    files = {
        "flux.txt": "0.01 0 0\n0 0.04 0.01\n0 0.01 0.09\n",
        "counts.txt": "10 8\n",
        "varied.txt": "14.5\n11.5\n",
        "simulation.csv": "E,k,w\n0.5,0,1.1\n0.7,1,1.2\n2,2,1.1\n30,1,1\n",
        "analysis.toml": text,
    }
    for name, content in files.items():
        (folder / name).write_text(content)
    return bf.load(folder / "analysis.toml")


def test_the_file_mirrors_vectors_constraints_covariances_and_variations(tmp_path):
    lumi, exact = bf.Variation(1.02, 0.98), lambda *values: bf.Binned(values, 0)
    events = {"E": [0.5, 0.7, 2, 30], "k": [0, 1, 2, 1], "w": [1.1, 1.2, 1.1, 1]}
    mass = bf.Variation(at={-2: "0.8", -0.5: "1 - E / 50", 1: "w"})
    samples = {
        "signal": bf.Simulation(events, weight="flux[k]", systematics={"lumi": lumi, "mass": mass}),
        "background": bf.Template(
            bf.Binned([13, 12], [10, 8]),
            systematics={"lumi": lumi, "shape": bf.Variation(exact(14.5, 11.5), exact(12, 13))},
        ),
    }
    in_python = bf.Model(
        {"far": bf.Channel(data=bf.Binned([10, 8]), bins={"E": [0, 1, np.inf]}, samples=samples)},
        parameters={"flux": bf.Parameter([1, 1, 1], fixed=[False, False, True])},
        statistic="poisson",
        marginal=True,
        constraints={
            "flux": bf.Constraint(
                ["flux"], mean=1, covariance=[[0.01, 0, 0], [0, 0.04, 0.01], [0, 0.01, 0.09]]
            )
        },
        covariances={
            "detector": bf.Covariance([[0.01, 0.005], [0.005, 0.02]], over=["far.signal"], fractional=True)
        },
    )
    model = with_systematics(tmp_path)
    values = {"flux[0]": 1.1, "flux[1]": 0.8, "lumi": 0.5, "mass": -0.7, "shape": 1.4, "detector": [0.3, -1]}
    assert model.cost(values) == pytest.approx(in_python.cost(values), rel=1e-12)
    assert list(model.parameters) == ["flux", "lumi", "mass", "shape", "detector"]
    assert {path.name for path in input_files(model)} == {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"-0.5" =', "-0.5 =", r'write the knot "-0.5" between quotes'),
        ('1 = "w"', '+1 = "w"', "between quotes"),
        ("lumi = { up", "lumi = { upp", "Did you mean 'up'"),
        ('"poisson"', '"median"', 'statistic = "poisson"'),
        ("[false, false, true]", "[false, true]", "fixed has 2 entries"),
    ],
)
def test_mistakes_in_vectors_and_variations(old, new, message, tmp_path):
    with pytest.raises(bf.InputError, match=message):
        with_systematics(tmp_path, SYSTEMATICS.replace(old, new))


def test_a_channel_may_have_no_data_yet(tmp_path):
    model = with_systematics(tmp_path, SYSTEMATICS.replace('data = "counts.txt"', ""))
    assert "no data yet" in repr(model)
    assert bf.fit(model.asimov({"lumi": 0.5}), intervals=False).values["lumi"] == pytest.approx(0.5, abs=1e-3)
