"""Sparse products and the sparse LDL', against dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from jaxcone._linalg.sparse import (
    Pattern,
    analyse,
    factor,
    fits,
    gather,
    product,
    row_maxima,
)
from jaxcone._linalg.sparse.costs import ACCELERATOR, CPU
from jaxcone._linalg.sparse.tree import EliminationTree

# With these, even a small matrix gets single columns, stages of several steps and a root.
NARROW = CPU._replace(
    level=0, dense=(0, 0, 0, 0, 1e-9), stage=1e-7, widths=(3,), rows=4
)
NARROW = NARROW._replace(term=1e-7, single=(2, 2))
PLATFORMS = pytest.mark.parametrize(
    "costs", [CPU, ACCELERATOR, NARROW], ids=["cpu", "accelerator", "narrow"]
)


def random_pattern(rng, shape, entries):
    return Pattern(*(rng.integers(size, size=entries) for size in shape), shape)


def dense(pattern, values):
    matrix = np.zeros(pattern.shape)
    np.add.at(matrix, (pattern.rows, pattern.columns), values)
    return matrix


def kkt(rng, A):
    """A quasi-definite [[D, A'], [A, -E]], with its entries listed on either side."""
    m, n = A.shape
    rows, columns = scipy.sparse.coo_array(A).coords
    ends = rng.permuted(np.stack([n + rows, columns]), axis=0)
    signs = np.r_[np.ones(n), -np.ones(m)]
    diagonal = signs * rng.uniform(0.5, 2, n + m)
    return Pattern(*ends, (n + m, n + m)), rng.normal(size=rows.size), diagonal, signs


def error(pattern, values, diagonal, rhs, x):
    half = scipy.sparse.csr_array(
        (values, (pattern.rows, pattern.columns)), pattern.shape
    )
    return np.abs(half @ x + half.T @ x + diagonal * x - rhs).max()


def test_patterns_compare_by_content():
    pattern = Pattern([0, 1], [2, 0], (2, 3))
    assert {pattern} == {Pattern(np.array([0, 1]), (2, 0), (2, 3)), pattern.T.T}
    assert pattern not in (
        Pattern([0, 1], [2, 1], (2, 3)),
        Pattern([0, 1], [2, 0], (3, 3)),
    )
    with pytest.raises(ValueError, match=r"`columns` must lie in \[0, 2\)"):
        Pattern([0, 1], [2, 0], (2, 2))


@pytest.mark.parametrize("entries", [0, 9, 90])
def test_products_and_their_transposes(entries):
    rng = np.random.default_rng(entries)
    pattern = random_pattern(rng, (12, 7), entries)
    values, x, y = (rng.uniform(size=size) for size in (entries, 7, 12))

    @jax.jit
    def results(values, x):
        image, pull = jax.vjp(lambda *args: product(pattern, *args), values, x)
        return (
            image,
            *pull(y),
            product(pattern.T, values, y),
            row_maxima(pattern, values, x),
        )

    maxima = np.zeros(12)
    np.maximum.at(maxima, pattern.rows, values * x[pattern.columns])
    matrix, outer = dense(pattern, values), y[pattern.rows] * x[pattern.columns]
    expected = matrix @ x, outer, y @ matrix, y @ matrix, maxima
    for found, wanted in zip(results(values, x), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-13)


@pytest.mark.parametrize("order", ["csr", "csc"])
def test_a_full_submatrix_is_multiplied_as_a_dense_block(order):
    rng = np.random.default_rng(8)
    M = rng.uniform(size=(260, 250)) * np.eye(260, 250, 130)
    M[:120, :100], M[140:, 150:] = rng.uniform(size=(2, 120, 100))
    stored = scipy.sparse.coo_array(M).asformat(order).tocoo()
    pattern, x = Pattern(*stored.coords, M.shape), rng.uniform(size=(3, 250))
    assert len(pattern.blocks + pattern.T.blocks) >= 1

    @jax.jit
    @jax.vmap
    def results(x):
        image = product(pattern, stored.data, x)
        back = product(pattern.T, stored.data, image)
        return image, back, row_maxima(pattern, stored.data, x)

    expected = x @ M.T, x @ M.T @ M, np.max(M * x[:, None], axis=2)
    for found, wanted in zip(results(x), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-13)


def test_products_in_nested_lanes_to_second_order():
    rng = np.random.default_rng(5)
    pattern = random_pattern(rng, (6, 4), 15)
    values, x = rng.uniform(size=(3, 15)), rng.uniform(size=(2, 4))
    mesh = jax.make_mesh((1,), ("lanes",))

    def plain(pattern, values, x):
        return jnp.zeros(6).at[pattern.rows].add(values * x[pattern.columns])

    def derivatives(times):
        def loss(values, x):
            lanes = jax.vmap(lambda v: jax.vmap(lambda x: times(pattern, v, x))(x))
            return jnp.sum(jnp.sin(lanes(values)))

        return jax.tree.leaves(jax.jit(jax.hessian(loss, (0, 1)))(values, x))

    for found, wanted in zip(derivatives(product), derivatives(plain), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-13)
    picked = jax.vmap(lambda x: gather(x, pattern.columns))(x)
    np.testing.assert_array_equal(picked, x[:, pattern.columns])
    lanes = jax.vmap(lambda v: product(pattern, v, x[0]))
    sharded = jax.shard_map(
        lanes, mesh=mesh, in_specs=jax.P("lanes"), out_specs=jax.P("lanes")
    )
    placed = jax.device_put(values, jax.NamedSharding(mesh, jax.P("lanes")))
    np.testing.assert_allclose(jax.jit(sharded)(placed), lanes(values))


def test_the_tree_predicts_the_fill():
    rng = np.random.default_rng(0)
    for _ in range(30):
        n = rng.integers(1, 40)
        pattern = random_pattern(rng, (n, n), rng.integers(3 * n))
        tree = EliminationTree(pattern, rng.permutation(n))
        filled = dense(pattern, 1)[np.ix_(tree.order, tree.order)] > 0
        filled = np.tril(filled | filled.T, -1)
        for j in range(n):
            filled |= np.tril(np.outer(filled[:, j], filled[:, j]), -1)
        np.testing.assert_array_equal(tree.counts, filled.sum(axis=0))
        np.testing.assert_array_equal(
            dense(Pattern(*tree.entries(), (n, n)), 1), filled
        )


@PLATFORMS
def test_any_small_pattern(costs):
    rng = np.random.default_rng(6)
    for m, n, density in (1, 1, 0), (1, 1, 1), (30, 3, 0.9), (50, 40, 0.06):
        pattern, values, diagonal, signs = kkt(rng, rng.uniform(size=(m, n)) < density)
        rhs = rng.normal(size=m + n)
        x = factor(analyse(pattern, costs), values, diagonal, signs).solve(rhs)
        assert error(pattern, values, diagonal, rhs, x) < 1e-11


def test_a_block_comes_after_the_nodes_below_it():
    rng = np.random.default_rng(7)
    for n in rng.integers(3, 200, 60):
        pattern = random_pattern(rng, (n, n), rng.integers(4 * n))
        plan = analyse(pattern, NARROW)
        turn, block = np.where(plan.single, -1, n), np.full(n, -1)
        levels = [level for stage in plan.stages for level in stage.levels]
        for k, level in enumerate(levels):
            assert np.all(turn[level.nodes] == n)
            turn[level.nodes], block[level.nodes] = k, level.blocks
        rows, columns = plan.tree.entries()
        together = (turn[rows] == turn[columns]) & (block[rows] == block[columns])
        assert np.all(together | (turn[rows] > turn[columns]))


@pytest.mark.slow
@PLATFORMS
def test_columns_blocks_and_the_root_together(costs):
    rng = np.random.default_rng(1)
    blocks = [np.ones((110, 70))] * 12 + [rng.uniform(size=(90, 60)) < 0.05]
    links = rng.uniform(size=(5, 900)) < 0.3
    A = np.vstack([scipy.linalg.block_diag(*blocks), links])
    pattern, values, diagonal, signs = kkt(rng, A)
    analysis = analyse(pattern, costs)
    assert analysis.single.any() and analysis.stages
    lanes = np.stack([values, -values, np.nan * values])
    rhs = rng.normal(size=signs.size)
    solve = jax.vmap(lambda v: factor(analysis, v, diagonal, signs).solve(rhs))
    found = jax.jit(solve)(lanes)
    for i in 0, 1:
        assert error(pattern, lanes[i], diagonal, rhs, found[i]) < 1e-10
    assert np.isnan(found[2]).any()
    for platform in "cuda", "tpu":
        lowered = jax.jit(solve).trace(lanes).lower(lowering_platforms=(platform,))
        assert "callback" not in lowered.as_text()


@PLATFORMS
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_nested_lanes_share_a_factor(dtype, costs):
    rng = np.random.default_rng(2)
    pattern, values, diagonal, signs = kkt(rng, rng.uniform(size=(40, 30)) < 0.1)
    diagonals = (diagonal * rng.uniform(1, 2, (2, 70))).astype(dtype)
    values, rhs = values.astype(dtype), rng.normal(size=(3, 70)).astype(dtype)

    def solve(diagonal):
        ldl = factor(analyse(pattern, costs), values, diagonal, signs)
        return jax.vmap(ldl.solve)(rhs)

    found = jax.jit(jax.vmap(solve))(diagonals)
    assert found.dtype == dtype
    for i, j in np.ndindex(2, 3):
        miss = error(pattern, values, diagonals[i], rhs[j], found[i, j])
        assert miss < 1000 * np.finfo(dtype).eps


@PLATFORMS
def test_dependent_rows_give_a_solution_of_a_consistent_system(costs):
    pattern = Pattern([2, 2, 3, 3, 4, 4], [0, 1] * 3, (5, 5))
    values, signs = np.array([1.0, 1, 1, 1, 2, 2]), np.array([1, 1, -1, -1, -1])
    diagonal, rhs = np.array([1.0, 1, 0, 0, 0]), np.array([1.0, 2, 1, 1, 2])
    x = factor(analyse(pattern, costs), values, diagonal, signs).solve(rhs)
    assert error(pattern, values, diagonal, rhs, x) < 1e-6


@pytest.mark.parametrize("costs", [CPU, ACCELERATOR])
def test_a_chain_gets_a_short_tree_and_a_linear_cost(costs):
    def chain(n):
        return analyse(Pattern(np.arange(n - 1), np.arange(1, n), (n, n)), costs)

    short, long = chain(1000), chain(10_000)
    assert long.tree.depths.max() < 100 and long.tree.counts.sum() < 30_000
    assert long.seconds < 12 * short.seconds and long is chain(10_000)


def test_a_factor_that_fills_in_is_not_ordered_by_minimum_degree(monkeypatch):
    monkeypatch.delattr("scipy.sparse.linalg.spilu")
    assert not fits(random_pattern(np.random.default_rng(0), (30_000,) * 2, 120_000))


def test_export_for_any_batch_size():
    rng = np.random.default_rng(3)
    pattern, values, diagonal, signs = kkt(rng, rng.uniform(size=(8, 6)) < 0.4)
    rhs = rng.normal(size=14)
    analysis = analyse(pattern, NARROW)
    solve = jax.vmap(lambda d: factor(analysis, values, d, signs).solve(rhs))
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 14"), jnp.float64)
    found = jax.export.export(jax.jit(solve))(shape).call(np.stack([diagonal] * 2))
    assert error(pattern, values, diagonal, rhs, found[1]) < 1e-12


@PLATFORMS
def test_definiteness_changes_at_the_least_eigenvalue(costs):
    rng = np.random.default_rng(4)
    pattern, values, *_ = kkt(rng, rng.uniform(size=(12, 9)) < 0.3)
    half = dense(pattern, values)
    least = np.linalg.eigvalsh(half + half.T)[0]
    diagonals = np.outer([-3, 1e-9 - 1, -1e-9 - 1, 0, 1], np.full(21, least))
    analysis, signs = analyse(pattern, costs), np.ones(21)
    found = jax.vmap(lambda d: factor(analysis, values, d, signs).definite)(diagonals)
    assert found.tolist() == [True, False, True, False, False]
