import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxcone as jc
from jaxcone._cones.lifting import lift
from tests import reference

WIDE = np.array([[1.0, 0.5, 0.0, 0.3], [0.2, 1.0, -1.0, 0.4], [1.0, 0.0, 0.3, -0.6]])
NESTED = jc.LinearImage(WIDE, jc.Product(jc.Circular(3, 0.4), jc.Orthant(1)))
CONES = {
    "circular": jc.Circular(3, 0.3),
    "ray": jc.Circular(3, 0.0),
    "half-space": jc.Circular(3, 0.0).dual,
    "nested": NESTED,
    "dual": NESTED.dual,
    "product": jc.Product(jc.Circular(2, 0.2), jc.Free(1), NESTED, jc.Circular(2, 1.0)),
}


def distance_from_base(lifting, s):
    """min over u of the distance from apply(s, u) to the base."""
    u = np.zeros(lifting.extra)
    A, B = map(np.asarray, jax.jit(jax.jacfwd(lifting.apply, (0, 1)))(s, u))

    def gap(u):
        return A @ s + B @ u - reference.project(lifting.base, A @ s + B @ u)

    if u.size:
        u = least_squares(gap, u, gtol=1e-14, xtol=1e-14, ftol=1e-14).x
    return np.linalg.norm(gap(u))


@pytest.mark.parametrize("name", CONES)
def test_the_lifting_holds_the_cone_and_nothing_else(name, rng):
    cone = CONES[name]
    x = rng.normal(size=cone.dim) - 2 * np.eye(cone.dim)[0]
    inside = reference.project(cone, -x)
    assert distance_from_base(lift(cone), inside) < 1e-6
    assert distance_from_base(lift(cone), x) > 1e-2


def test_the_ray_excludes_its_opposite():
    assert distance_from_base(lift(CONES["ray"]), np.array([-1.0, 0, 0])) == 1


def test_plain_cones_need_no_lifting():
    assert lift(jc.Product(jc.Zero(1), jc.Free(2), jc.RotatedLorentz(3))) is None


def test_the_lifting_is_differentiable_and_its_size_constant():
    def total(angle, count):
        lifting = lift(jc.Product(*[jc.Circular(2, angle)] * count))
        return lifting.apply(jnp.ones(2 * count), jnp.zeros(lifting.extra)).sum()

    assert np.isclose(jax.grad(total)(0.3, 2), 2 * (np.cos(0.3) - np.sin(0.3)))
    few, many = (jax.make_jaxpr(total, static_argnums=1)(0.3, n) for n in (3, 300))
    assert len(few.eqns) == len(many.eqns)
