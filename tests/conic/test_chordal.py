"""Chordal decomposition, against the same program solved whole and against NumPy."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcone as jc
from bench import _chordal as sparse
from jaxcone._conic.chordal import decomposed
from jaxcone._linalg.sparse import Pattern
from jaxcone._linalg.sparse.cliques import cliques_of
from tests.reference import smat

WHOLE, SPLIT = (jc.PathFollowing(chordal=choice) for choice in (False, True))


def random_pattern(rng, order):
    half = rng.uniform(size=(order, order)) < rng.uniform(0.3, 1.5) / order
    return half | half.T | np.eye(order, dtype=bool)


def test_the_cliques_of_300_patterns_cover_them_and_form_a_tree(rng):
    count = 0
    for order in rng.integers(15, 40, 300):
        pattern = random_pattern(rng, order)
        cliques = cliques_of(Pattern(*np.nonzero(np.tril(pattern)), pattern.shape))
        covered, owners = np.zeros_like(pattern), np.zeros(order, int)
        for k, (nodes, own, parent) in enumerate(cliques):
            covered[np.ix_(nodes, nodes)], owners[nodes[:own]] = (
                True,
                owners[nodes[:own]] + 1,
            )
            assert own == nodes.size or (
                parent > k and {*nodes[own:]} <= {*cliques[parent].nodes}
            )
        assert covered[pattern].all() and np.all(owners == 1)
        count += len(cliques)
    assert count > 1000


def random_programs(rng, orders, count):
    """Programs of one pattern, which nothing makes feasible."""
    n, used = (
        6,
        np.concatenate([sparse.svec(random_pattern(rng, k)) != 0 for k in orders]),
    )
    diagonal = np.concatenate([sparse.svec(np.eye(k)) for k in orders])
    used, diagonal = np.r_[True, True, used], np.r_[1, 1, diagonal]
    stored = used[:, None] & (rng.uniform(size=(used.size, n)) < 0.4)
    stored[:, 0] = diagonal > 0
    A = stored * rng.normal(size=(count, *stored.shape))
    # The first variable relaxes every constraint, or in some programs plays no part.
    q, relaxes = rng.normal(size=(count, n)), rng.choice([0, 1, 1], count)
    A[:, :, 0], q[:, 0] = -diagonal * relaxes[:, None], (q[:, 0] + 3) * relaxes
    b = used * rng.normal(size=(count, used.size)) + diagonal * rng.uniform(
        -1, 6, (count, 1)
    )
    cone = jc.Product(jc.Orthant(2), *map(jc.PSD, orders))
    indices = jnp.asarray(np.argwhere(stored))

    def program(q, values, b):
        A = jax.experimental.sparse.BCOO((values, indices), shape=stored.shape)
        return jc.ConicProgram(q, A, used * 1.0, cone), b

    return program, q, A[:, stored], b


def compare(rng, orders, count):
    program, *data = random_programs(rng, orders, count)

    def results(method):
        def loss(q, values, b):
            problem, b = program(q, values, b)
            assert decomposed(problem, True) is not None
            sol = jc.solve(eqx.tree_at(lambda p: p.b, problem, b), method)
            return jnp.sum(jnp.sin(sol.x)) + sol.value, sol

        return jax.device_get(jax.jit(jax.vmap(jax.grad(loss, (0, 1, 2), True)))(*data))

    (slopes, sol), (expected, whole) = results(SPLIT), results(WHOLE)
    # A program without a feasible point may have a ray as well.
    either = np.isin(
        [sol.status, whole.status], [jc.Status.infeasible, jc.Status.unbounded]
    ).all(axis=0)
    np.testing.assert_array_equal(sol.status[~either], whole.status[~either])
    assert np.mean(sol.status != whole.status) < 0.2
    solved = np.asarray(sol.success)
    np.testing.assert_allclose(
        sol.value[solved], whole.value[solved], rtol=1e-7, atol=1e-8
    )
    # Where the multiplier is not unique, there is no derivative in b.
    unique = np.abs(sol.y - whole.y).max(axis=1) < 1e-4
    assert unique[solved].mean() > 0.9
    for found, wanted in zip(slopes, expected, strict=True):
        found, wanted = found[unique], wanted[unique]
        sizes = 1 + np.abs(wanted).max(axis=1, keepdims=True)
        np.testing.assert_allclose(found / sizes, wanted / sizes, atol=1e-3)
    for y in sol.y[solved | (sol.status == jc.Status.infeasible)]:
        for part in np.split(y[2:], np.cumsum([k * (k + 1) // 2 for k in orders]))[:-1]:
            assert np.linalg.eigvalsh(smat(part))[0] >= -1e-8 * np.abs(y).max()
    return np.asarray(sol.status)


@pytest.mark.slow
@pytest.mark.parametrize("orders", [(30,), (22, 26)])
def test_statuses_values_and_gradients_agree_with_the_whole_program(rng, orders):
    statuses = compare(rng, orders, 150)
    assert {*statuses} >= {jc.Status.solved, jc.Status.infeasible, jc.Status.unbounded}


@pytest.mark.slow
def test_a_banded_program_is_decomposed_by_default_and_starts_warm(rng):
    problem = sparse.diagonal_bound(sparse.banded(200), rng)
    assert decomposed(problem, None) is not None
    sol = jc.solve(problem)
    S, Y = smat(sol.s), smat(sol.y)
    assert sol.success and abs(np.sum(S * Y)) < 1e-6
    assert min(np.linalg.eigvalsh(S)[0], np.linalg.eigvalsh(Y)[0]) > -1e-7
    np.testing.assert_allclose(np.diag(Y), 1, atol=1e-8)
    warm = jc.solve(problem, start=sol)
    assert warm.success and warm.steps < sol.steps / 2


@pytest.mark.slow
def test_a_layer_knows_the_pattern_of_its_parameters(rng, monkeypatch):
    def recorded(*arguments):
        splits.append(decomposed(*arguments))
        return splits[-1]

    order, splits = 60, []
    monkeypatch.setattr("jaxcone._conic.method.decomposed", recorded)
    y, band = cp.Variable(order), cp.Parameter(order - 1)
    C = cp.diag(band, 1) + cp.diag(band, -1)
    problem = cp.Problem(cp.Minimize(cp.sum(y)), [cp.diag(y) - C >> 0])
    layer, band = (
        jc.cvxpy.CvxpyLayer(problem, [band], [y], method=SPLIT),
        rng.normal(size=(3, 59)),
    )

    def total(band):
        return jnp.sum(layer(band)[0])

    # On a path every sign can be matched, so the least sum is that of all magnitudes.
    value, slopes = jax.value_and_grad(total)(band)
    np.testing.assert_allclose(value, 2 * np.abs(band).sum(), rtol=1e-8)
    np.testing.assert_allclose(slopes, 2 * np.sign(band), atol=1e-4)
    assert any(splits) and all(splits)


def test_what_is_not_decomposed(rng):
    problem = sparse.diagonal_bound(sparse.banded(100), rng)
    assert decomposed(problem, False) is None
    assert decomposed(sparse.diagonal_bound(sparse.banded(100, 60), rng), None) is None

    @jax.jit
    def unknown(b):
        A = scipy.sparse.eye_array(b.size, 100)
        return decomposed(jc.ConicProgram(problem.q, A, b, problem.cone), True) is None

    assert unknown(problem.b)
