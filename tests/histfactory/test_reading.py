import copy
import gzip
import hashlib
import json
import subprocess
import sys

import jsonpointer
import numpy as np
import pytest

import bayesfit as bf
from bayesfit.histfactory import from_histfactory, is_workspace
from bayesfit.loading import load
from bayesfit.model import input_files

BACKGROUND = "/channels/0/samples/1"
SETTINGS = "/measurements/0/config/parameters"


def add(path, value):
    return {"op": "add", "path": path, "value": value}


def signal(*values):
    return [{"op": "replace", "path": "/channels/0/samples/0/data", "value": list(values)}]


def expected(model):
    return model.predict({name: item.start for name, item in model.parameters.items()})["SR"].values.tolist()


def test_patches_in_every_form(workspace, tmp_path):
    before = copy.deepcopy(workspace)
    digest = hashlib.sha256(json.dumps(workspace, sort_keys=True).encode()).hexdigest()
    patches = [{"metadata": {"name": f"m{n}", "values": [n]}, "patch": signal(n, n)} for n in (1, 2)]
    patchset = {"metadata": {"digests": {"sha256": digest}}, "patches": patches, "version": "1.0.0"}
    for name, document in {"w": workspace, "set": patchset, "one": signal(2, 2)}.items():
        (tmp_path / f"{name}.json").write_text(json.dumps(document))
    forms = [
        signal(2, 2),
        tmp_path / "one.json",
        f"{tmp_path}/set.json:m2",
        [signal(7, 7), f"{tmp_path}/set.json:m2"],
    ]
    for patch in forms:
        assert expected(from_histfactory(workspace, patch=patch)) == [52, 62]
    assert workspace == before
    model = from_histfactory(
        tmp_path / "w.json",
        patch=[tmp_path / "one.json", [add("/parameters/-", {"name": "mu", "inits": [3]})]],
    )
    assert (expected(model), [file.name for file in input_files(model)]) == ([56, 66], ["w.json", "one.json"])

    workspace["observations"][0]["data"][0] += 1
    for patch, cause in [
        (tmp_path / "set.json", "holds the patches 'm1', 'm2'"),
        (f"{tmp_path}/set.json:m3", "no patch 'm3'"),
        (f"{tmp_path}/set.json:m1", "made for another workspace"),
        (f"{tmp_path}/one.json:m1", "no patchset"),
        ([add("/channels/3/samples/0", {})], "the patch, at /0: Cannot add '/channels/3/samples/0'"),
        ([{"op": "delete", "path": "/version"}], "Cannot delete"),
        (signal(1), "as patched by the patch, at /channels/0/samples/0/data"),
    ]:
        with pytest.raises(bf.InputError, match=cause):
            from_histfactory(workspace, patch=patch)


def test_measurements_and_notes(workspace):
    settings = [{"name": "mu", "inits": [2]}, {"name": "gone", "fixed": True}]
    workspace["measurements"].append({"name": "other", "config": {"poi": "mu_SIG", "parameters": settings}})
    first, other = from_histfactory(workspace), from_histfactory(workspace, measurement="other")
    assert (first.poi, first.parameters["mu"].start, other.poi, other.parameters["mu"].start) == (
        "mu",
        1,
        None,
        2,
    )
    assert "the first is used" in " ".join(bf.fit(first).notes)
    assert all(word in " ".join(bf.fit(other).notes) for word in ("'gone'", "'mu_SIG'"))
    with pytest.raises(bf.InputError, match="Did you mean 'other'"):
        from_histfactory(workspace, measurement="others")


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        (
            f"{BACKGROUND}/modifiers/0/type",
            "histsys",
            "sample 'background', modifier 'jes'.*Did you mean 'histosys'",
        ),
        (f"{BACKGROUND}/modifiers/0/data/hi_data", [1], "length 1, but must have the length 2"),
        (f"{BACKGROUND}/modifiers/1/data/lo", 0, "must be positive"),
        (f"{BACKGROUND}/modifiers/1/data", {"up": 1, "lo": 1}, "'up' is unknown"),
        (f"{BACKGROUND}/modifiers/2/data/1", -1, "cannot be -1"),
        (f"{BACKGROUND}/modifiers/2/name", "a`b", "backtick"),
        (
            f"{BACKGROUND}/modifiers/2",
            {"name": "mu", "type": "staterror", "data": [1, 1]},
            "name of the normfactor",
        ),
        (f"{BACKGROUND}/modifiers/2", {"name": "lumi", "type": "lumi", "data": None}, "'auxdata', 'sigmas'"),
        (f"{BACKGROUND}/modifiers/2", {"name": "s", "type": "shapesys"}, "'data' is missing"),
        (f"{BACKGROUND}/data/0", "50", 'finite number, not "50"'),
        (f"{BACKGROUND}/data/0", float("nan"), "finite number, not NaN"),
        (f"{BACKGROUND}/data/0", True, "finite number, not true"),
        (f"{BACKGROUND}/data", [1, 2, 3], "its observation"),
        (BACKGROUND, {"name": "signal", "data": [1, 1], "modifiers": []}, "another sample of this name"),
        ("/channels/0/samples", [], "not empty"),
        ("/observations/0/data/1", -2, "cannot be -2"),
        ("/observations", [{"name": "sr", "data": [1, 2]}], "no observation. Did you mean 'sr'"),
        ("/measurements/0/config/poi", "stat", "several"),
        (SETTINGS, [{"name": "mu", "init": [1]}], "Did you mean 'inits'"),
        (SETTINGS, [{"name": "mu", "bounds": [[2, 5]]}], "not within the bounds"),
        (SETTINGS, [{"name": "jes", "sigmas": [2]}], "has no sigmas"),
        (SETTINGS, [{"name": "stat", "sigmas": [0, 1]}], "must be positive"),
        (SETTINGS, [{"name": "stat", "inits": [1]}], "must have the length 2"),
        (SETTINGS, [{"name": "mu", "fixed": "true"}], "true or false"),
        ("/version", "2.0.0", "only '1.0.0'"),
    ],
)
def test_what_is_malformed_is_refused_with_its_place(path, value, cause, workspace):
    jsonpointer.set_pointer(workspace, path, value)
    with pytest.raises(bf.InputError, match=f"at {path}.*{cause}"):
        from_histfactory(workspace)


def test_any_damage_gives_a_model_or_an_input_error(workspace):
    def pointers(value, pointer=""):
        keys = value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
        return [
            found for key in keys for found in (f"{pointer}/{key}", *pointers(value[key], f"{pointer}/{key}"))
        ]

    workspace["measurements"][0]["config"]["parameters"] = [{"name": "mu", "inits": [1], "bounds": [[0, 5]]}]
    rng, refused = np.random.default_rng(0), 0
    damages = [None, [], {}, "", "mu", 0, -1, 1e300, 10**400, [[]], [0], True]
    for pointer in pointers(workspace):
        for index in rng.choice(len(damages), 4, replace=False):
            try:
                from_histfactory(jsonpointer.set_pointer(workspace, pointer, damages[index], inplace=False))
            except bf.InputError:
                refused += 1
    assert refused > 200


@pytest.mark.parametrize(
    ("name", "encode"),
    [
        ("w.json", str.encode),
        ("w.txt", lambda text: text.encode("utf-16")),
        ("w.gz", lambda text: gzip.compress(text.encode())),
    ],
)
def test_files(name, encode, workspace, tmp_path):
    (tmp_path / name).write_bytes(encode("\n " + json.dumps(workspace)))
    assert is_workspace(tmp_path / name)
    assert expected(load(tmp_path / name)) == [55, 69]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"channels": [}', "not valid JSON.*line 1 column 15"),
        ('{"channels": [], "channels": []}', "'channels' twice"),
        ('[{"op": "add"}]', "This is a patch"),
        ('{"channels": "é"}', "not valid utf-8"),
        ('{"x": [1]}', "no HistFactory workspace"),
        ("[" * 100_000, "too deeply"),
    ],
    ids=range(6),
)
def test_other_files(text, cause, tmp_path):
    (tmp_path / "w.json").write_text(text, encoding="cp1252")
    with pytest.raises(bf.InputError, match=cause):
        from_histfactory(tmp_path / "w.json")


def test_an_analysis_file_is_no_workspace(tmp_path):
    (tmp_path / "a.toml").write_text("[parameters]\na = { start = 1 }\n")
    assert not any(map(is_workspace, [tmp_path / "a.toml", tmp_path / "missing.toml", tmp_path]))


def test_pyhf_is_not_needed(workspace):
    program = "import sys; sys.modules['pyhf'] = None; from bayesfit.histfactory import from_histfactory; "
    program += f"print(from_histfactory({workspace}).poi)"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "mu\n"
