"""What users' programs rely on. A name or an argument may be added here, and never changed or removed."""

import importlib
import inspect
import subprocess
import sys

import pytest

import bayesfit as bf

SIGNATURES = {
    "Binned": "values variances | entries",
    "BinnedTable": "table | values errors entries",
    "Channel": "| data bins samples select data_weight exclude merge statistic counting",
    "Constraint": "names | mean covariance",
    "Covariance": "matrix | over fractional",
    "Variation": "up down | at",
    "MinuitCost": "model |",
    "Model": "channels | parameters define statistic fold derived executor constraints covariances marginal",
    "Parameter": "start | bounds constraint prior fixed label",
    "Response": "matrix | true density scale per_bin systematics",
    "Simulation": "events | weight select scale per_bin systematics exact",
    "Template": "histogram | scale per_bin systematics",
    "TextTable": "file | names separator decimal encoding",
    "bayes_factor": "null model | seed",
    "evidence": "model | seed",
    "breakdown": "model name | groups",
    "cls": "model values | toys seed executor",
    "impacts": "model name | trace",
    "upper_limit": "model name | cl toys seed executor trace",
    "calibrate": "model | toys values seed executor cl intervals sample draws tune checkpoint progress",
    "compare_intervals": "fit trace | kind",
    "feldman_cousins": "model parameter | cl side toys seed executor trace checkpoint progress",
    "find_map": "model |",
    "fit": "model | cl intervals start derived",
    "from_histfactory": "workspace | patch measurement",
    "homogeneity_test": "data simulated | statistic",
    "load": "path | executor",
    "log_likelihood": "model values |",
    "nested_test": "null alternative | toys seed executor checkpoint progress",
    "rank_models": "models | loo traces seed",
    "sample": "model | draws tune chains seed predictive",
    "scan": "model parameters | cl points ranges",
    "to_pymc": "model |",
    "verdict": "trace |",
}

RESULTS = {
    "CLs": "studies.cls_result",
    "Calibration": "studies.calibration_result",
    "Evidence": "studies.evidence",
    "FitResult": "frequentist",
    "HomogeneityResult": "frequentist",
    "Interval": "frequentist",
    "NestedTest": "studies.nested",
    "Scan": "frequentist",
    "ToyInterval": "studies.feldman_cousins",
    "UpperLimit": "studies.cls_result",
    "Verdict": "bayesian.diagnosis",
}


@pytest.mark.parametrize("name", RESULTS)
def test_results_are_found_at_the_top_and_by_their_deep_paths(name):
    assert getattr(bf, name) is getattr(importlib.import_module(f"bayesfit.{RESULTS[name]}"), name)


def test_the_public_names():
    assert set(bf.__all__) == {
        *SIGNATURES,
        *RESULTS,
        "InputError",
        "examples",
        "plot",
        "statistics",
        "tensor",
    }
    assert bf.statistics.__all__ == bf.tensor.__all__ == ["median_chi2"]
    assert bf.examples.__all__ == ["Example", "example1", "example2"]
    assert issubclass(bf.InputError, ValueError)


@pytest.mark.parametrize("name", SIGNATURES)
def test_the_arguments(name):
    positional, by_keyword = (part.split() for part in SIGNATURES[name].split("|"))
    arguments = inspect.signature(getattr(bf, name)).parameters.values()
    assert [item.name for item in arguments if item.kind is item.POSITIONAL_OR_KEYWORD] == positional
    assert set(by_keyword) <= {item.name for item in arguments if item.kind is item.KEYWORD_ONLY}


@pytest.mark.parametrize(
    "code",
    [
        "import bayesfit",
        "import bayesfit.cli as c, contextlib\nwith contextlib.suppress(SystemExit): c.main(['--help'])",
        "import bayesfit as bf; m = bf.examples.example1(seed=1).model(); bf.fit(m); bf.calibrate(m, toys=2)",
    ],
)
def test_heavy_libraries_load_only_when_needed(code):
    check = "\nimport sys; print(sorted({'pymc', 'pytensor', 'arviz', 'matplotlib'} & set(sys.modules)))"
    done = subprocess.run([sys.executable, "-c", code + check], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "[]"
