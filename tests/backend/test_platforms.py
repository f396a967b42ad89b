"""A program depends on the platform that it is lowered for, and not on the host."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone._backend import lapack, platforms
from jaxcone._backend.lanes import when_lane

BATCH = 1024
BLOCKS = jc.Product(jc.PSD(3), jc.PSD(30))
ONES = np.ones(6, np.float32)


def conic(A):
    return jc.solve(jc.ConicProgram(ONES, A, ONES, jc.PSD(3), A @ A.T)).x


def search(A):
    problem = jc.Eigenproblem(A, jc.Orthant(20))
    return jc.search(problem, key=jax.random.key(0), starts=8 * BATCH)


def lowered(function, shape, platform):
    jax.clear_caches()
    with jax.enable_x64(False):
        traced = jax.jit(function).trace(jax.ShapeDtypeStruct(shape, np.float32))
        return traced.lower(lowering_platforms=(platform,)).as_text()


def pretend_gpu_host(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "device_count", lambda name=None: 1 if name else 4)


def factored(text, routine=r"\w+"):
    """The shapes that a program hands to the library's factorisations."""
    calls = re.findall(
        rf"@(?:cusolver_|lapack_){routine}\(.*: \(tensor<([\dx]+)x", text
    )
    return {tuple(map(int, shape.split("x"))) for shape in calls}


@pytest.mark.parametrize(
    ("function", "shape", "lanes"),
    [
        pytest.param(jax.vmap(BLOCKS.project), (BATCH, BLOCKS.dim), BATCH, id="PSD"),
        pytest.param(
            jax.vmap(conic), (BATCH, 6, 6), BATCH, id="conic", marks=pytest.mark.slow
        ),
        pytest.param(search, (20, 20), 4 * BATCH, id="search", marks=pytest.mark.slow),
    ],
)
def test_an_accelerator_gets_one_program_and_its_whole_batch(
    function, shape, lanes, set_cores, monkeypatch
):
    set_cores(2)
    texts = {name: lowered(function, shape, name) for name in ("cuda", "tpu")}
    shapes = factored(texts["cuda"])
    assert all(shape[-1] == shape[-2] for shape in factored(texts["cuda"], "getrf_ffi"))
    batches = {int(np.prod(batch)) for *batch, _, _ in shapes}
    # A search also factors single matrices, and a few for the values that it found.
    assert max(batches) >= lanes and (function is search or min(batches) >= lanes)

    set_cores(64)
    pretend_gpu_host(monkeypatch)
    monkeypatch.setattr(platforms, "has_one_cpu", lambda: False)
    for name, text in texts.items():
        assert lowered(function, shape, name) == text


def test_a_cpu_keeps_its_guard_on_a_gpu_host(set_cores, monkeypatch):
    set_cores(2)
    pretend_gpu_host(monkeypatch)
    text = lowered(jax.vmap(BLOCKS.project), (BATCH, BLOCKS.dim), "cpu")
    assert factored(text) == {(2, 1, 30, 30)}


@pytest.mark.parametrize(
    ("version", "lanes"), [("0.10.2", 2), ("0.11.0", 2), ("0.11.1", BATCH)]
)
def test_only_a_jaxlib_that_splits_batches_gets_pieces(version, lanes, monkeypatch):
    monkeypatch.setattr(platforms, "cores", lambda: 2)
    monkeypatch.setattr("jaxlib.version.__version__", version)
    text = lowered(jax.vmap(lapack.eigh), (BATCH, 30, 30), "cpu")
    assert factored(text) == {(lanes, 30, 30)}


def test_the_branches_for_an_accelerator_compute_the_same(rng, monkeypatch):
    def work(matrix, needed):
        wide, tall = lapack.lu_factor(matrix[:4]), lapack.lu_factor(matrix[:, :4])
        order = lapack.permutation(lapack.lu_factor(matrix)[1])
        updated = when_lane(needed, jnp.matmul, matrix, matrix[0])
        return wide, tall, order, updated, jc.PSD(2).project(matrix[0, :3])

    arguments = rng.normal(size=(40, 5, 5)), rng.random(40) < 0.5
    expected = jax.jit(jax.vmap(work))(*arguments)
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *a, cpu, default: default(*a)
    )
    jax.clear_caches()
    results = jax.jit(jax.vmap(work))(*arguments)
    jax.clear_caches()
    for result, value in zip(*map(jax.tree.leaves, (results, expected)), strict=True):
        np.testing.assert_allclose(result, value, atol=1e-12)


def test_only_the_backend_asks_about_the_machine():
    questions = re.compile(
        r"default_backend|device_count|\.devices\(|\.platform\b|platform_dependent"
        r"|cpu_count|getaffinity|\bcores\(|jax(lib)?\.(version|__version)"
    )
    package = Path(jc.__file__).parent
    asking = {
        path.relative_to(package).parts[0]
        for path in package.rglob("*.py")
        if questions.search(path.read_text("utf-8"))
    }
    assert asking == {"_backend"}
