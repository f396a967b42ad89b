"""A program exported for a symbolic batch size serves batches of every size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from tests import reference

CONE = jc.Product(jc.PSD(3), jc.PSD(3), jc.PSD(13))


def nearest(point):
    eye = jnp.eye(CONE.dim)
    return jc.solve(jc.ConicProgram(-point, -eye, jnp.zeros(CONE.dim), CONE, eye)).x


@pytest.mark.parametrize(
    ("project", "cores"),
    [
        pytest.param(CONE.project, 2, id="projection, 2 cores"),
        pytest.param(CONE.project, 32, id="projection, 32 cores"),
        pytest.param(nearest, 2, id="program", marks=pytest.mark.slow),
    ],
)
def test_value_and_gradient_for_any_batch_size(rng, set_cores, project, cores):
    set_cores(cores)
    energy = jax.value_and_grad(lambda point: jnp.sum(project(point) ** 2) / 2)
    shape = jax.export.symbolic_shape(f"batch, {CONE.dim}")
    exported = jax.export.export(jax.jit(jax.vmap(energy)))(
        jax.ShapeDtypeStruct(shape, float)
    )
    for size in (1, 21):
        points = rng.normal(size=(size, CONE.dim))
        expected = np.array([reference.project(CONE, point) for point in points])
        value, gradient = exported.call(points)
        np.testing.assert_allclose(value, np.sum(expected**2, axis=1) / 2, rtol=1e-8)
        np.testing.assert_allclose(gradient, expected, atol=1e-8)
