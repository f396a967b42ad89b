"""Batches of small symmetric matrices, decomposed by rotations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone._linalg import jacobi

batched = jax.jit(jax.vmap(jacobi.eigh))

pytestmark = pytest.mark.usefixtures("on_cpu")


def symmetric(rng, *shape):
    matrices = rng.normal(size=(*shape, shape[-1]))
    return matrices + matrices.mT


def hard_matrices(rng, order, dtype):
    """Clusters, low ranks, graded entries, integers, and the ends of the range."""
    info, count = np.finfo(dtype), 20
    frames = np.linalg.qr(rng.normal(size=(count, order, order)))[0]
    signs = rng.integers(-1, 2, (count, order))
    gaps = info.eps ** rng.uniform(0, 1.2, (count, 1)) * rng.normal(size=signs.shape)
    spectra = [signs, signs + gaps, 1 + gaps, signs * 0.01 ** np.arange(order)]
    grades = 0.03 ** rng.permutation(order)
    plain = symmetric(rng, count, order)
    plain /= np.abs(plain).max()
    stack = np.concatenate(
        [
            *(frames * values[:, None] @ frames.mT for values in spectra),
            grades[:, None] * plain * grades,
            np.round(2 * plain),
            *(size * plain for size in (info.tiny / info.eps**2, info.max / order)),
            [np.zeros((order, order)), np.eye(order), -np.ones((order, order))],
        ]
    )
    return (stack / 2 + stack.mT / 2).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("order", [2, 3, 8, 11])
def test_hard_matrices_agree_with_numpy(rng, order, dtype):
    stack = hard_matrices(rng, order, dtype)
    values, vectors = map(np.asarray, batched(stack))
    assert values.dtype == vectors.dtype == dtype
    assert np.all(values[:, 1:] >= values[:, :-1])

    sizes = np.abs(stack).max(axis=(1, 2)).astype(float).clip(1e-300)
    stack, values = stack / sizes[:, None, None], values / sizes[:, None]
    close = {"rtol": 0, "atol": 10 * order * np.finfo(dtype).eps}
    np.testing.assert_allclose(values, np.linalg.eigvalsh(stack), **close)
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.mT, stack, **close)
    np.testing.assert_allclose(vectors.mT @ vectors - np.eye(order), 0, **close)


def test_a_diagonal_matrix_keeps_its_zeros_and_its_tiny_entries():
    diagonal = np.array([1.0, 0.0, -1e-30, 1e-40, -3.0])
    values, _ = batched(np.stack([np.diag(diagonal)] * 4))
    np.testing.assert_allclose(values[0], np.sort(diagonal), rtol=1e-15, atol=0)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_lane_does_not_depend_on_the_others(rng, bad):
    stack = symmetric(rng, 6, 5)
    stack[0] = np.diag(np.arange(5.0)) + 1e-3 * stack[0]
    alone = batched(np.stack([stack[0]] * 6))
    stack[1, 2, 2] = bad
    for part, expected in zip(batched(stack), alone, strict=True):
        np.testing.assert_array_equal(part[0], expected[0])
        assert np.isnan(part[1]).any()
        assert np.isfinite(part[2:]).all()


def test_a_lane_that_runs_out_of_sweeps_is_nan(rng, monkeypatch):
    stack = symmetric(rng, 4, 6)
    stack[0] = np.eye(6)
    monkeypatch.setattr(jacobi, "_SWEEPS", 2)
    jax.clear_caches()
    values, _ = batched(stack)
    jax.clear_caches()
    np.testing.assert_allclose(values[0], 1)
    assert np.isnan(values[1:]).all()


@pytest.mark.parametrize("shape", [(0, 5), (1, 1), (1, 3), (2, 2), (5, 3)])
def test_nested_batches_of_any_size(rng, shape):
    stack = symmetric(rng, *shape, 4)
    values, vectors = jax.vmap(batched, 1, 1)(stack)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(stack), atol=1e-13)
    np.testing.assert_allclose(
        stack @ vectors, vectors * values[..., None, :], atol=1e-13
    )


@pytest.mark.parametrize(
    ("lanes", "cores", "rotated"),
    [(1, 2, False), (2, 2, True), (9999, 2, True), (2, 32, True), (9999, 32, False)],
)
def test_which_batches_of_blocks_are_rotated(set_cores, lanes, cores, rotated):
    set_cores(cores)
    cone = jc.Product(jc.PSD(3), jc.PSD(3))
    program = jax.jit(cone.project).lower(jnp.zeros((lanes, cone.dim))).as_text()
    assert ("@lapack_" not in program) == rotated


def test_under_shard_map_with_checked_types(rng):
    mesh, spec = (
        jax.make_mesh((1,), ("batch",), devices=jax.devices("cpu")[:1]),
        jax.P("batch"),
    )
    stack = symmetric(rng, 8, 3)
    sharded = jax.device_put(stack, jax.NamedSharding(mesh, spec))
    values, _ = jax.shard_map(batched, mesh=mesh, in_specs=spec, out_specs=spec)(
        sharded
    )
    np.testing.assert_allclose(values, np.linalg.eigvalsh(stack), atol=1e-13)
