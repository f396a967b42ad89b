"""The arguments of a NonlinearProgram, its verdict and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone._newton.solution import Answer

from ..reference import difference


def _square(x, _):
    return x @ x


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((3.0,), "`objective` must be a function"),
        ((lambda x: x @ x,), "`objective` must be a function of .x, args., as in"),
        (
            (_square, lambda x: x, jc.Zero(2)),
            "`constraint` must be a function of .x, args",
        ),
        ((_square, None, jc.Orthant(2)), "`cone` must be None too"),
        ((_square, lambda x, _: x), "`cone` must be a cone"),
        ((lambda x, _: x,), r"must return a scalar, got shape \(2,\)"),
        ((lambda x, _: None,), "must return real numbers, got NoneType"),
        ((_square, lambda x, _: 1j * x, jc.Zero(2)), "must return real numbers"),
        ((_square, lambda x, _: x, jc.Zero(3)), "returns 2 entries"),
        ((_square, lambda x, _: jnp.outer(x, x), jc.PSD(2)), "jaxcone.svec"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.solve(jc.NonlinearProgram(*arguments), start=np.ones(2))


def test_bad_starts_and_settings():
    with pytest.raises(ValueError, match="without a `domain`"):
        jc.solve(jc.NonlinearProgram(_square))
    with pytest.raises(ValueError, match=r"`start.x` must have shape \(3,\)"):
        jc.solve(jc.NonlinearProgram(_square, domain=jc.Orthant(3)), start=np.ones(2))
    with pytest.raises(TypeError, match="`matrix_free` must be"):
        jc.AugmentedLagrangian(matrix_free="yes")
    with pytest.raises(TypeError, match="`reduced` must be"):
        jc.ProjectionEquations(reduced=1)


def test_a_printed_problem_shows_its_sizes_and_cones():
    problem = jc.NonlinearProgram(_square, _square, jc.Zero(1), domain=jc.Lorentz(3))
    cones = f"cone={jc.Zero(1)}, domain={jc.Lorentz(3)}"
    assert str(problem) == f"NonlinearProgram(variables=3, constraints=1, {cones})"


def test_a_huge_iterate_excuses_no_error():
    """Along x1 = x2 the gradient stays (-1, -1), while its terms grow."""
    problem = jc.NonlinearProgram(lambda x, _: (x[0] - x[1]) ** 2 - x[0] - x[1])
    prepared, *_ = problem._prepare(jc.Start(np.zeros(2)))

    @jax.jit
    def residual(x):
        empty = jnp.zeros(0)
        return prepared._residual(Answer(x, empty, empty, prepared.objective(x)))

    assert min(residual(np.full(2, 10.0**k)) for k in range(0, 40, 3)) > 1e-5


def test_a_heavy_term_hides_no_error():
    """On x1 + x2 = 1, the backward error is 1e-12 wherever x is."""
    problem = jc.NonlinearProgram(lambda x, _: 1e12 * (x[0] + x[1] - 1) ** 2 + x @ x)
    prepared, *_ = problem._prepare(jc.Start(np.zeros(2)))
    residual = jax.jit(lambda x: prepared._residual(Answer(x, x[:0], x[:0], x @ x)))
    assert residual(np.array([0.5, 0.5])) < 1e-9 < residual(np.array([0.51, 0.49]))


def test_the_residual_does_not_depend_on_units():
    @jax.jit
    def residual(f, g, x):
        problem = jc.NonlinearProgram(
            lambda x, _: f * jnp.sum((x - 2) ** 2),
            lambda x, _: g * (2 - x @ x),
            jc.Orthant(1),
        )
        start = jc.Start(x, (f / g)[None])
        prepared, *_ = problem._prepare(start)
        answer = jc.Solution(x, start.y, jnp.zeros(1), f, None, None, None, None)
        return prepared._residual(answer)

    for x, low, high in [(np.ones(2), 0, 1e-15), (np.array([1, 1 + 1e-6]), 1e-7, 1e-5)]:
        errors = [residual(f, g, x) for f, g in [(1.0, 1.0), (1e-40, 1.0), (1e9, 1e-9)]]
        assert low <= min(errors) <= max(errors) <= high
        np.testing.assert_allclose(errors, errors[0], rtol=1e-5, atol=1e-15)


def curved(theta, matrix_free):
    """Data in `args`, in a closure and in the cone, with every constraint active."""
    weights = 1 + theta[3] ** 2 * jnp.arange(3)
    problem = jc.NonlinearProgram(
        lambda x, c: jnp.sum(weights * jnp.cosh(x - c)),
        lambda x, c: theta[4] - x @ x,
        jc.Orthant(1),
        theta[:3],
        domain=jc.Circular(3, theta[5]),
    )
    sol = jc.solve(problem, jc.AugmentedLagrangian(matrix_free=matrix_free), tol=1e-12)
    return jnp.concatenate([sol.x, sol.y, sol.value[None]])


@pytest.mark.slow
@pytest.mark.parametrize("matrix_free", [False, True])
def test_derivatives_match_finite_differences(rng, matrix_free):
    theta = np.array([1.0, 2.0, -1.5, 0.4, 1.0, 0.6])
    direction, weights = rng.normal(size=6), rng.normal(size=5)

    @jax.jit
    def everything(theta):
        value, push = jax.linearize(lambda theta: curved(theta, matrix_free), theta)
        return value, push(direction), jax.linear_transpose(push, theta)(weights)[0]

    value, forward, reverse = everything(theta)
    assert value[3] > 0.1
    expected = difference(lambda theta: everything(theta)[0], theta, direction, 1e-5)
    np.testing.assert_allclose(forward, expected, atol=1e-6)
    np.testing.assert_allclose(reverse @ direction, weights @ expected, atol=1e-6)


@pytest.mark.slow
def test_a_failed_lane_spoils_no_other():
    def value(upper):
        problem = jc.NonlinearProgram(
            lambda t, _: (t[0] - 5) ** 2, lambda t, _: (t - 1, upper - t), jc.Orthant(2)
        )
        return jc.solve(problem, start=np.zeros(1)).value

    slopes = jax.jit(jax.vmap(jax.grad(value)))(np.array([2.0, 0.0, np.nan, 3.0]))
    np.testing.assert_allclose(slopes, [-6, 0, 0, -4], atol=1e-7)
