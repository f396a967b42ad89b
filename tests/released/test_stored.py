"""What users saved with the release at commit 83b97ee still opens."""

import json
import pickle

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxcone as jc
from jaxcone.cli import main
from tests.released.make import COMMANDS, HERE, INPUT, layers, output

KINDS = [path.stem for path in sorted(HERE.glob("*.eqx"))]


def unpickled(name):
    return pickle.loads((HERE / f"{name}.pickle").read_bytes())


def test_a_pickled_solution():
    solution = unpickled("solution")
    assert isinstance(solution, jc.Solution) and solution.status.name == "solved"
    np.testing.assert_allclose(solution.x, np.cbrt(INPUT).clip(0), atol=1e-8)
    assert len(solution.history.residual) == solution.steps + 1
    assert "solved" in repr(jax.tree.map(np.asarray, solution))


def test_a_pickled_spectrum():
    found = unpickled("spectrum")
    assert isinstance(found, jc.Spectrum) and found.complete
    np.testing.assert_allclose(found.values, [3, 4, 5])
    assert "boundary" in repr(jax.tree.map(np.asarray, found))


def test_new_pickles_hold_only_public_names():
    results = unpickled("solution"), unpickled("spectrum"), jc.Start(INPUT)
    stored = pickle.dumps((results, jc.Status.stalled, jc.StepKind.newton))
    assert b"jaxcone." not in stored
    assert eqx.tree_equal(pickle.loads(stored)[0], results)


@pytest.fixture(scope="module")
def loaded():
    blank = layers(1.0)
    return {k: eqx.tree_deserialise_leaves(HERE / f"{k}.eqx", blank[k]) for k in KINDS}


def test_the_leaves_of_each_kind_of_layer(loaded):
    expected = layers(2.0)
    assert set(expected) == set(loaded)
    for kind, layer in loaded.items():
        pairs = (eqx.filter(one, eqx.is_array_like) for one in (layer, expected[kind]))
        for leaf, value in zip(*map(jax.tree.leaves, pairs), strict=True):
            np.testing.assert_allclose(leaf, value, rtol=1e-12, err_msg=kind)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_layer_gives_what_it_gave(loaded, kind):
    with np.load(HERE / "outputs.npz") as outputs:
        np.testing.assert_allclose(output(loaded[kind]), outputs[kind], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "result"),
    [
        ("solution.json", ["--start", str(HERE / "solution.json")], "value"),
        ("spectrum.json", [], "values"),
    ],
)
def test_the_json_formats_keep_their_keys(name, options, result, capsys):
    old = json.loads((HERE / name).read_text())
    assert main([*COMMANDS[name], *options, "--json", "--no-cache"]) == 0
    new = json.loads(capsys.readouterr().out)
    assert old.keys() <= new.keys()
    assert (old["format"], old["version"]) == (new["format"], new["version"])
    np.testing.assert_allclose(new[result], old[result], rtol=1e-8)
    assert new.get("steps", 0) <= 1
