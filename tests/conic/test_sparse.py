"""The sparse factorisation, against planted solutions and closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxcone as jc
from tests.planted import kkt_error, plant
from tests.reference import difference

SPARSE = jc.PathFollowing(sparse=True)
BLOCKS = {
    "small": [jc.Zero(2), jc.Lorentz(3), jc.Orthant(4), jc.Free(1), jc.Lorentz(3)],
    "large Lorentz": [jc.Lorentz(9), jc.Zero(1), jc.RotatedLorentz(8), jc.Lorentz(9)],
    "matrices": [jc.PSD(4), jc.Orthant(2), jc.PSD(4), jc.HermitianPSD(3)],
    "circular": [
        jc.Circular(4, 0.4),
        jc.Power(0.6),
        jc.Circular(9, 1.1),
        jc.Power(0.2),
    ],
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "small")) for n in BLOCKS]
)
def test_solution_and_derivative_hold_on_each_kind_of_block(rng, name):
    blocks = BLOCKS[name]
    shape = sum(block.dim for block in blocks), 24
    A = rng.normal(size=shape) * (rng.random(shape) < 0.3)
    data, (rows, columns) = plant(rng, 24, blocks, A=A), A.nonzero()
    indices = jnp.column_stack([rows, columns])
    # A multiplier that is no number leaves the work to the interior-point steps.
    start = jc.Start(np.zeros(24), np.full(shape[0], np.nan))

    def loss(entries, q):
        A = BCOO((entries, indices), shape=shape)
        problem = data._replace(A=A, q=q, P=scipy.sparse.csr_array(data.P))
        solution = jc.solve(problem.program(blocks), SPARSE, start=start)
        return jnp.sum(jnp.sin(solution.x)) + jnp.sum(jnp.sin(solution.y)), solution

    def along(t):
        return loss(A[rows, columns] + t * moves[0], data.q + t * moves[1])

    moves = rng.normal(size=rows.size), rng.normal(size=24)
    both = jax.jit(jax.value_and_grad(along, has_aux=True))
    (_, solution), slope = both(np.zeros(()))
    assert solution.success and kkt_error(data, blocks, solution) < 1e-10
    wanted = difference(lambda t: both(np.array(t))[0][0], 0.0, 1.0, 1e-6)
    np.testing.assert_allclose(slope, wanted, rtol=1e-5)


def chain(n):
    """The nearest increasing sequence to a target."""
    A = scipy.sparse.eye_array(n - 1, n) - scipy.sparse.eye_array(n - 1, n, k=1)
    P = scipy.sparse.eye_array(n)
    return lambda target: jc.solve(
        jc.ConicProgram(-target, A, np.zeros(n - 1), jc.Orthant(n - 1), P)
    )


@pytest.mark.slow
def test_a_long_chain_is_solved_and_differentiated(rng):
    # Its dense KKT matrix would take 50 GB.
    target = np.linspace(0, 500, 40_000) + rng.normal(size=40_000)
    wanted = scipy.optimize.isotonic_regression(target)
    x, slope = jax.jit(lambda t: jax.jvp(lambda t: chain(40_000)(t).x, (t,), (t**2,)))(
        target
    )
    np.testing.assert_allclose(x, wanted.x, atol=1e-8)
    means = np.add.reduceat(target**2, wanted.blocks[:-1]) / wanted.weights
    np.testing.assert_allclose(slope, np.repeat(means, np.diff(wanted.blocks)), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_sparse_route_lowers_without_a_callback_or_a_dense_matrix(platform):
    gradient = jax.vmap(jax.grad(lambda target: chain(700)(target).x[0]))
    traced = jax.jit(gradient).trace(np.ones((40, 700), "f4"))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert "callback" not in text
    assert "699x700" not in text and "700x700" not in text


def test_a_replaced_matrix_is_not_read_with_the_old_pattern():
    A, ones = np.diag(np.arange(1.0, 41)), np.ones(40)
    problem = jc.ConicProgram(-9 * ones, BCOO.fromdense(A), ones, jc.Orthant(40))
    swapped = eqx.tree_at(lambda p: p.A, problem, BCOO.fromdense(A[:, ::-1]))
    np.testing.assert_allclose(jc.solve(swapped).x, 1 / np.diag(A)[::-1])


def test_a_bad_choice_is_named():
    with pytest.raises(TypeError, match="`sparse`"):
        jc.PathFollowing(sparse="yes")
