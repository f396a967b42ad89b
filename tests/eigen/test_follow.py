import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcone as jc

from .audits import audit_branches

GRID = np.linspace(-1, 1, 6)


@jax.jit
def on_the_orthant(A, dA, grid, start):
    def family(t):
        return jc.Eigenproblem(A + t * dA, jc.Orthant(len(A)))

    return jc.follow(family, grid, start=start)


def follow(A, dA, start, grid=GRID):
    """One program serves all: a family of order 2 gains a coordinate that stays at 0."""
    A, dA, grid, start = (np.array(a, float) for a in (A, dA, grid, start))
    if len(A) == 2:
        A, dA, start = (np.pad(a, (0, 1)) for a in (A, dA, start))
        A[2] = 1, 1, 9
    with jax.numpy_dtype_promotion("strict"):
        return on_the_orthant(A, dA, grid, start)


def test_a_branch_passes_a_kink_in_both_directions():
    # The eigenvector leaves the first axis as the entry below the diagonal turns negative.
    exact = np.where(GRID < 0, (1 - np.sqrt(1 - 4 * np.minimum(GRID, 0))) / 2, 0)
    for order in slice(None), slice(None, None, -1):
        branch = follow([[0, -1], [0, 1]], [[0, 0], [1, 0]], [1, 0], GRID[order])
        assert branch.success.all()
        assert_allclose(branch.value, exact[order], atol=1e-9)


def test_a_branch_passes_a_kink_where_several_faces_meet():
    # At t = 0 both other coordinates may enter, and only the last one can.
    A, dA = [[0, 0, 0], [0, 1.2, 1], [0, 1, 0.8]], [[0, -1, -1], [-1, 0, 0], [-1, 0, 0]]
    branch = follow(A, dA, [1, 0, 0], GRID / 10)
    assert branch.success.all()
    assert_allclose(
        branch.value, 0.4 - np.hypot(0.4, np.maximum(GRID / 10, 0)), atol=1e-9
    )


def test_a_branch_ends_and_says_so_although_another_eigenvalue_is_near():
    # The first axis is an eigenvector for t <= 0, and the second always, with 0.99.
    branch = follow([[1, 0], [0, 0.99]], [[0, 0], [-1, 0]], [1, 0])
    assert branch.success.tolist() == [True] * 3 + [False] * 3
    assert (branch.status[3:] == jc.Status.branch_ended).all()
    assert "branch" in branch.status[3].message
    assert_allclose(branch.value, 1)


@pytest.mark.parametrize("coupling", [0, -1e-3])
def test_a_crossing_is_passed_and_an_avoided_one_is_not_jumped(coupling):
    branch = follow(
        [[0, coupling], [coupling, 0]], [[1, 0], [0, -1]], [1, -coupling / 2]
    )
    assert branch.success.all()
    assert_allclose(
        branch.value, -np.hypot(GRID, coupling) if coupling else GRID, atol=1e-9
    )


def test_data_that_are_not_finite_are_not_solved():
    assert (
        follow(np.eye(2) * np.nan, np.eye(2), [1, 0]).status == jc.Status.nonfinite
    ).all()
    assert not follow(np.eye(2), np.eye(2), [1, 0], GRID * np.nan).success.any()


@pytest.mark.slow
@pytest.mark.parametrize("cone", [jc.Orthant(3), jc.Lorentz(5)])
def test_random_branches_stay_in_the_spectrum_and_end_where_it_shrinks(rng, cone):
    counts = audit_branches(rng, cone, 15)
    assert 3 <= counts["ends"] < counts["branches"]
    assert (
        counts["outside the spectrum"] == counts["jumps"] == counts["ends early"] == 0
    )


@pytest.mark.slow
def test_a_quadratic_branch_in_float32_has_derivatives_up_to_its_fold():
    dtype = np.float32

    # On the first axis k - t - lambda^2 = 0, and the two roots meet at t = k.
    def values(k, grid):
        def family(t):
            A = jnp.array([[k - t, 0], [1, 3]], dtype)
            return jc.Eigenproblem(A, jc.Orthant(2), 0 * A, C=jnp.eye(2, dtype=dtype))

        start = jc.Start(np.array([1, 0], dtype), value=dtype(-1))
        branch = jc.follow(family, grid, start=start)
        return branch.value.sum(), branch

    gradient = jax.jit(jax.grad(values, (0, 1), has_aux=True))
    (dk, dt), branch = gradient(dtype(0.5), GRID.astype(dtype))
    roots = np.sqrt(0.5 - GRID[:4])
    assert branch.success.tolist() == [True] * 4 + [False] * 2
    assert_allclose(branch.value[:4], -roots, rtol=1e-4)
    assert_allclose(dt, [*(0.5 / roots), 0, 0], rtol=1e-4)
    assert_allclose(dk, -dt.sum(), rtol=1e-5)


def test_bad_input_is_named():
    with pytest.raises(TypeError, match=r"`family\(t\)` must be an Eigenproblem"):
        jc.follow(lambda t: t, GRID)
    with pytest.raises(TypeError, match="`family`"):
        jc.follow(np.eye(2), GRID)
    with pytest.raises(ValueError, match="`parameters`"):
        jc.follow(lambda t: t, [])


@pytest.mark.slow
def test_the_plot_draws_solved_entries_and_marks_the_end():
    figure = pytest.importorskip("matplotlib.figure")
    branch = follow([[1, 0], [0, 0.99]], [[0, 0], [-1, 0]], [1, 0])
    found = jc.spectrum(jc.Eigenproblem([[1.0, -1], [-2, 5]], jc.Lorentz(2)))
    ax = jc.plot.branches(GRID, branch, [found] * 6, ax=figure.Figure().add_subplot())
    dots, curve, end = ax.lines
    assert_allclose(dots.get_ydata(), np.tile(found.values, 6))
    assert_allclose(curve.get_ydata(), [1, 1, 1, np.nan, np.nan, np.nan])
    assert_allclose(end.get_xydata(), [[GRID[2], 1]])
    curve = jc.plot.branches(GRID, branch, ax=ax, color="red", label="first").lines[3]
    assert (curve.get_color(), curve.get_label()) == ("red", "first")
    with pytest.raises(ValueError, match="one entry for each"):
        jc.plot.branches(GRID[:3], branch, ax=ax)
