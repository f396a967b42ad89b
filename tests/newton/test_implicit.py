import jax
import jax.numpy as jnp
import pytest

import jaxcone as jc
from jaxcone._newton.implicit import AbstractEquation, differentiable
from jaxcone._newton.solution import Answer
from tests.reference import difference


class SquareRoot(AbstractEquation):
    square: jax.Array

    def residual(self, root):
        return root * root - self.square

    def answer(self, root):
        return Answer(root, root, root, root[0])


def square_root(square):
    """NaN, and so a failed lane, for a negative number."""
    equation = SquareRoot(square[None])
    root = jnp.sqrt(jax.lax.stop_gradient(square))[None]
    return differentiable(equation, root, equation.answer(root), square > 0).value


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivative_through_a_scan_beside_a_failed_lane(outer):
    def fourth_root(t):
        def step(lanes, _):
            return jax.vmap(square_root)(lanes), None

        return jax.lax.scan(step, t * jnp.array([1.0, -1.0]), length=2)[0][0]

    found = jax.jit(outer(jax.grad(fourth_root)))(2.0)
    assert found == pytest.approx(-3 / 16 * 2 ** (-7 / 4))


@pytest.mark.parametrize("cone", [jc.Lorentz(3), jc.Circular(3, 0.4)])
def test_second_derivative_through_a_scan_of_projections(cone):
    def step(x, _):
        return cone.project(x - jnp.array([1.0, 0.5, 0.0])), None

    def loss(t):
        return jnp.sum(jax.lax.scan(step, t * jnp.array([1.0, 3, 4]), length=2)[0] ** 2)

    both = jax.jit(jax.value_and_grad(jax.grad(loss)))
    expected = difference(lambda t: both(t)[0], 1.0, 1.0)
    assert both(1.0)[1] == pytest.approx(expected, rel=1e-6)
