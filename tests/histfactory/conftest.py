import pytest


@pytest.fixture
def workspace():
    signal = {
        "name": "signal",
        "data": [5.0, 9.0],
        "modifiers": [{"name": "mu", "type": "normfactor", "data": None}],
    }
    modifiers = [
        {"name": "jes", "type": "histosys", "data": {"hi_data": [55.0, 63.0], "lo_data": [46.0, 58.0]}},
        {"name": "jes", "type": "normsys", "data": {"hi": 1.1, "lo": 0.95}},
        {"name": "stat", "type": "staterror", "data": [3.0, 0.0]},
        {"name": "shape", "type": "shapesys", "data": [5.0, 12.0]},
    ]
    background = {"name": "background", "data": [50.0, 60.0], "modifiers": modifiers}
    return {
        "channels": [{"name": "SR", "samples": [signal, background]}],
        "observations": [{"name": "SR", "data": [56.0, 71.0]}],
        "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }
