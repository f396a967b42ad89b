"""What users saved with each release, in a folder named by its commit, still opens."""

import json
import pickle

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxcone as jc
from jaxcone.cli import main
from tests.released.make import COMMANDS, HERE, INPUT, layers, output

each_release = pytest.mark.parametrize("release", ["83b97ee", "de1da96"])
MODELS = [(path.parent.name, path.stem) for path in sorted(HERE.glob("*/*.eqx"))]


def unpickled(release, name):
    return pickle.loads((HERE / release / f"{name}.pickle").read_bytes())


@each_release
def test_a_pickled_solution(release):
    solution = unpickled(release, "solution")
    assert isinstance(solution, jc.Solution) and solution.status.name == "solved"
    np.testing.assert_allclose(solution.x, np.cbrt(INPUT).clip(0), atol=1e-8)
    assert len(solution.history.residual) == solution.steps + 1
    assert "solved" in repr(jax.tree.map(np.asarray, solution))


@each_release
def test_a_pickled_spectrum(release):
    found = unpickled(release, "spectrum")
    assert isinstance(found, jc.Spectrum) and found.complete
    np.testing.assert_allclose(found.values, [3, 4, 5])
    assert "boundary" in repr(jax.tree.map(np.asarray, found))


def test_new_pickles_hold_only_public_names():
    results = [unpickled("83b97ee", name) for name in ("solution", "spectrum")]
    results.append(jc.Start(INPUT))
    stored = pickle.dumps((results, jc.Status.stalled, jc.StepKind.newton))
    assert b"jaxcone." not in stored
    assert eqx.tree_equal(pickle.loads(stored)[0], results)


def loaded(release, kind):
    return eqx.tree_deserialise_leaves(
        HERE / release / f"{kind}.eqx", layers(1.0)[kind]
    )


def test_the_leaves_of_each_kind_of_layer():
    expected = layers(2.0)
    assert set(expected) == {kind for _, kind in MODELS}
    for release, kind in MODELS:
        both = loaded(release, kind), expected[kind]
        pairs = (eqx.filter(one, eqx.is_array_like) for one in both)
        for leaf, value in zip(*map(jax.tree.leaves, pairs), strict=True):
            np.testing.assert_allclose(leaf, value, rtol=1e-12, err_msg=kind)


@pytest.mark.slow
@pytest.mark.parametrize(("release", "kind"), MODELS)
def test_a_loaded_layer_gives_what_it_gave(release, kind):
    with np.load(HERE / release / "outputs.npz") as outputs:
        found = output(loaded(release, kind))
        np.testing.assert_allclose(found, outputs[kind], atol=1e-7)


@pytest.mark.slow
@each_release
@pytest.mark.parametrize(
    ("name", "result"), [("solution.json", "value"), ("spectrum.json", "values")]
)
def test_the_json_formats_keep_their_keys(release, name, result, capsys):
    path = HERE / release / name
    options = ["--start", str(path)] if result == "value" else []
    old = json.loads(path.read_text())
    assert main([*COMMANDS[name], *options, "--json", "--no-cache"]) == 0
    new = json.loads(capsys.readouterr().out)
    assert old.keys() <= new.keys()
    assert (old["format"], old["version"]) == (new["format"], new["version"])
    np.testing.assert_allclose(new[result], old[result], rtol=1e-8)
    assert new.get("steps", 0) <= 1
