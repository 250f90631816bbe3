import math

import pytest

import bayesfit as bf
from bayesfit.cli import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "bayesfit.progress._Log._SECONDS", math.inf
    )  # no line that depends on the machine's speed

    def run(*arguments):
        with pytest.raises(SystemExit) as end:
            main([str(item) for item in arguments])
        return end.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def file(tmp_path):
    return bf.examples.example1(seed=1).write(tmp_path / "one")
