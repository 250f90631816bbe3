"""Bad input is refused with its cause and its remedy."""

import numpy as np
import pandas as pd
import pytest

import bayesfit as bf

A = bf.Parameter(0.5)
X = (np.arange(6) + 0.5) / 6
ONES = np.ones(6)


def table(values, **more):
    return bf.BinnedTable({"x": X, "n": values, **more}, values="n", errors="e" if more else None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"data": bf.Binned([3, -1, 4, 1, 5, 9])},
            r"whole and not negative, but bin 1 .* holds -1.*variances",
        ),
        ({"data": bf.Binned([3, 1, 4.5, 1, 5, 9])}, r"bin 2 .* holds 4.5.*variances"),
        ({"data": table([3, 1, 4.5, 1, 5, 9])}, r"4.5 for bin 2 \(x in .*column of errors"),
        ({"data": table(ONES, e=-ONES)}, "The error 'e' .* is negative for bin 0"),
        (
            {"data": table([3, 1, None, 1, 5, 9])},
            "'n' is missing, NaN or infinite in 1 row; the first is row 2",
        ),
        ({"data": bf.BinnedTable({"x": X, "count": ONES}, values="counts")}, "Did you mean 'count'"),
        ({"data": bf.Binned([3, 1, 4])}, r"is \(3,\), but .* \(6,\)"),
        ({"data": bf.Binned(ONES), "data_weight": "2"}, "data_weight needs a table of events"),
        ({"data_weight": "log(y)"}, "data_weight is NaN or infinite for events in bin 0"),
        ({"data_weight": "a"}, "must not depend on a parameter, but uses 'a'"),
        ({"bins": {"x": [0, 0.5, 0.4, 1]}}, "out of order: 0.5 is followed by 0.4"),
        ({"bins": {"x": [0, 0.5, np.inf, np.inf]}}, "only the outer two may be infinite"),
        ({"bins": {"x": 20}}, "Give the edges"),
        ({"bins": {"x": {"bins": 2.5, "range": (0, 1)}}}, "whole number"),
        ({"bins": {"x": {"bins": 5, "range": (1, 0)}}}, "finite and increasing"),
        ({"bins": {"x": {"nbins": 5, "range": (0, 1)}}}, "Did you mean 'bins'"),
        ({"bins": {"kinds": [0, 1, 2, 3]}}, "the observable 'kinds'.*Did you mean 'kind'"),
        ({"bins": {"log(y)": [-3, -2, -1, 0]}}, r"The observable 'log\(y\)' is missing, NaN or infinite"),
        ({"exclude": [1, 2]}, r"true or false for each bin in the bins' shape \(6,\)"),
        ({"merge": -1}, "merge is True or a positive number"),
        ({"parameters": {"a": A, "b": A}}, "The parameter 'b' is unused"),
        ({"parameters": {"a": 0.5}}, "'a' must be a Parameter"),
        ({"parameters": {"a": A, "t": A}}, "'t' is both a parameter and a column"),
        ({"define": {"u": "2 * u"}}, "'u' refers to itself: u → u"),
        ({"define": {"u": "v", "v": "1 + u"}}, "refers to itself: . → . → ."),
        ({"define": {"u": lambda u: u}, "weight": "a * u"}, "'u' refers to itself"),
        ({"define": {"a": "1"}}, "both a parameter and a definition"),
        ({"derived": {"a": "2 * a"}}, "both a parameter and a derived quantity"),
        ({"derived": {"r": "a * t"}}, "derived quantity 'r'.*'t' is not a parameter"),
        ({"weight": "1 + a * t^2"}, r"Write '\*\*' for a power"),
        ({"weight": "1 + a * kinds"}, "sample 'signal' of channel 'main'.*Did you mean 'kind'"),
        ({"weight": "TMath::Exp(a * t)"}, "plain names"),
        ({"weight": "np.exp(a * t)"}, "plain names"),
        ({"weight": "expo(a * t)"}, "Did you mean 'exp'"),
        ({"weight": "1,5 * a"}, "Write decimals with a point"),
        ({"weight": "2 a"}, r"'\*' missing"),
        ({"weight": np.ones(3000)}, "Put an array into the table as a column"),
        ({"weight": lambda t, a: a * t / t.mean()}, "depends on the other rows"),
        ({"weight": lambda kind, a: a + kind / kind.max()}, "depends on the other rows"),
        ({"weight": lambda t, a: a * np.cumsum(t)}, "depends on the other rows"),
        ({"weight": lambda t, a: a * t[:5]}, "one real number per row"),
        ({"select": "x > 0 && y > 0"}, "Write 'and' in place of '&&'"),
        ({"select": "x > 0 & y > 0"}, "only comparisons in brackets"),
        ({"select": "kind = 1"}, "Write '==' to compare"),
        ({"select": "x > a"}, "must not depend on a parameter"),
        ({"select": "x > 50"}, "The selection leaves none of the 900 rows"),
        ({"scale": "t"}, "In scale: The name 't' is not a parameter or a definition"),
        (
            {"scale": "f", "per_bin": {"x": X[1:], "f": X[1:]}},
            "a row is missing for 1 bin; the first is bin 0",
        ),
        (
            {"scale": "f", "per_bin": {"x": [*X, 0.3], "f": [*X, 1]}},
            "bin 1 .* more than one row: row 1 .* row 6",
        ),
        ({"statistic": "poison"}, "Did you mean 'poisson'"),
        ({"fold": "event"}, "Did you mean 'events'"),
        ({"executor": 4}, "concurrent.futures.Executor"),
    ],
)
def test_errors_that_teach(options, message, build):
    with pytest.raises(bf.InputError, match=message):
        build(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (2, 3)}, r"The start 1 must .* lie within the bounds \(2, 3\)"),
        ({"bounds": (1, 1)}, "use fixed=True"),
        ({"bounds": 3}, "a pair of numbers"),
        ({"constraint": (1, 0)}, "sigma > 0"),
        ({"prior": "Lognormal(0, 1)"}, "Did you mean 'LogNormal'"),
        ({"prior": "Normal(mu, 1)"}, "takes only numbers"),
        ({"prior": 3}, "A prior is text"),
        ({"fixed": 2.0}, "held at its start"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises(bf.InputError, match=message):
        bf.Parameter(1, **options)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "missing for the free parameter 'a'"),
        ({"a": 1, "A": 2}, "Did you mean 'a'"),
        ({"a": "1"}, "must be a number"),
        ([1], "must map parameter names"),
    ],
)
def test_bad_values(values, message, build):
    with pytest.raises(bf.InputError, match=message):
        build().cost(values)


def test_gaps_are_errors_unless_selected_away_or_unused(build, sim):
    gappy = {**sim, "t": sim["t"].copy(), "note": ["text"] * 3000, "z": np.full(3000, np.nan)}
    gappy["t"][[7, 70]] = np.nan, np.inf
    with pytest.raises(bf.InputError, match=r"'t' is missing.* in 2 selected rows .* the first is row 7"):
        build(gappy)
    clean = {key: np.delete(values, [7, 70]) for key, values in sim.items()}
    assert build(gappy, select="isfinite(t)").cost({"a": 1}) == build(clean).cost({"a": 1})


@pytest.mark.parametrize("name", ["sim.csv", "sim.csv.gz", "sim.parquet"])
def test_a_cut_off_file(name, build, sim, tmp_path):
    path, frame = tmp_path / name, pd.DataFrame(sim)
    frame.to_parquet(path) if name.endswith("parquet") else frame.to_csv(path, index=False)
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(bf.InputError, match=f"{name}.*cut off"):
        build(path)


def test_files_must_agree_on_units(build, sim, tmp_path):
    pd.DataFrame(sim).to_csv(tmp_path / "1.csv")
    pd.DataFrame(sim).rename(columns={"t": "t [MeV]"}).to_csv(tmp_path / "2.csv")
    with pytest.raises(bf.InputError, match="The units differ"):
        build(tmp_path / "*.csv")


def test_a_footer_far_down_a_file_gets_its_note(build, sim, tmp_path):
    rows = {"x": (np.arange(9000) + 0.5) / 9000, "f": np.sqrt(np.arange(1.0, 9001))}
    for name, columns in (("sim", sim), ("data", sim), ("rows", rows)):
        (tmp_path / f"{name}.csv").write_text(pd.DataFrame(columns).to_csv(index=False) + "End of export\n")
    bins = {"x": {"bins": 9000, "range": (0, 1)}}
    paths = {"events": "sim", "data": "data", "per_bin": "rows"}
    model = build(bins=bins, scale="f", **{key: tmp_path / f"{name}.csv" for key, name in paths.items()})
    for name in paths.values():
        assert sum(f"{name}.csv" in note and "taken for a footer" in note for note in model.notes) == 1
