"""The methods of Armijo et al. and Kong et al., and the theorems about them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc

from ..planted import plant
from ..reference import project, svec

pytestmark = pytest.mark.slow

# In both, one eigenvalue of x - y is zero: complementarity is not strict.
_FRAME = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
DEGENERATE = {
    "lorentz": (jc.Lorentz(3), np.array([1, 0.6, 0.8]), np.zeros(3)),
    "psd": (
        jc.PSD(3),
        svec(_FRAME @ np.diag([1.0, 0, 0]) @ _FRAME.T),
        svec(_FRAME @ np.diag([0, 0, 1.0]) @ _FRAME.T),
    ),
}


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("lorentz", jc.ProjectionEquations()),
        ("psd", jc.NaturalKKT()),
        ("lorentz", jc.ProjectionEquations(reduced=False)),
        ("psd", jc.AugmentedLagrangian()),
    ],
)
def test_quadratic_convergence_without_strict_complementarity(rng, name, method):
    cone, x, y = DEGENERATE[name]
    problem = jc.NonlinearProgram(
        lambda t, _: jnp.sum(jnp.exp(t - x) - t) + y @ t, domain=cone
    )
    # From further away, the default would first descend.
    spread = 0.02 if isinstance(method, jc.AugmentedLagrangian) else 0.2
    for start in x + spread * rng.normal(size=(3, cone.dim)):
        start = jc.Start(project(cone, start), np.zeros(0))
        sol = jc.solve(problem, method, start=start, tol=1e-11, history=True)
        assert sol.success
        np.testing.assert_allclose(sol.x, x, atol=1e-9)
        # The default reports its start after a projected gradient step, so leave that out.
        errors = np.asarray(sol.history.residual[1:])
        near = errors[:-1] < 3e-3
        assert near.sum() >= 2
        assert np.all(errors[1:][near] <= 30 * errors[:-1][near] ** 2 + 1e-11)


def test_a_contraction_has_one_solution_from_every_start(rng):
    """Proposition 3.2: the Hessian's eigenvalues stay within (0, 2)."""
    blocks = [jc.Lorentz(3), jc.Orthant(2)]
    Q, c = np.linalg.qr(rng.normal(size=(5, 5)))[0], 2 * rng.normal(size=5)
    problem = jc.NonlinearProgram(
        lambda x, _: jnp.sum((x - c) ** 2) / 2 + 0.6 * jnp.sum(jnp.cos(Q @ x)),
        domain=jc.Product(*blocks),
    )
    x = np.zeros(5)
    for _ in range(100):
        x = project(blocks, c + 0.6 * Q.T @ np.sin(Q @ x))
    starts = rng.normal(size=(60, 5)) * np.geomspace(0.01, 1000, 60)[:, None]
    method = jc.ProjectionEquations()
    sols = jax.vmap(lambda start: jc.solve(problem, method, start=start))(starts)
    assert sols.success.all()
    assert np.abs(sols.x - x[None]).max() < 1e-7


def _slope(x, c):
    return (x[0] - c[0]) ** 2 / 2


def _parabola(x, c):
    return x**2 - c[1]


def parabola(centre, height, method, start):
    args = np.array([centre, height])
    problem = jc.NonlinearProgram(_slope, _parabola, jc.Zero(1), args)
    return jc.solve(problem, method, start=start, history=True)


def test_a_strongly_stationary_point_is_reported():
    # At x = 0 the constraint is level, and y = 0 leaves the Lagrangian stationary.
    start = jc.Start(np.zeros(1), np.zeros(1))
    sol = parabola(0.0, 1.0, jc.ProjectionEquations(), start)
    assert sol.status == jc.Status.stationary and sol.steps == 1


def test_the_default_leaves_that_point():
    sol = parabola(0.0, 1.0, None, jc.Start(np.zeros(1), np.zeros(1)))
    assert sol.success and abs(sol.x[0]) == pytest.approx(1)


def test_the_escape_step_needs_a_search_on_feasibility():
    # At the start the gradients of theta's two parts cancel, and neither is zero.
    problem = jc.NonlinearProgram(
        lambda x, _: x[0] * x[1] + 2 * (x[0] - 0.5) ** 2 * x[1] ** 2,
        lambda x, _: x[0] - 1,
        jc.Zero(1),
    )

    def run(as_printed):
        method = jc.ProjectionEquations(as_printed=as_printed)
        return jc.solve(problem, method, start=np.array([0.5, 0]), history=True)

    corrected, printed = run(False), run(True)
    assert corrected.history.kind[1] == printed.history.kind[1] == jc.StepKind.escape
    assert corrected.success
    np.testing.assert_allclose(corrected.x, [1, -1], atol=1e-8)
    # As printed, every length of the escape step is refused.
    moves = [np.ptp(sol.history.residual[:2]) for sol in (printed, corrected)]
    assert moves[0] < 1e-3 * moves[1]
    assert printed.steps > corrected.steps


@pytest.mark.parametrize("method", [jc.ProjectionEquations(), jc.NaturalKKT()])
def test_conic_programs(rng, method):
    blocks = [jc.Zero(1), jc.Lorentz(3), jc.Orthant(2)]
    data = plant(rng, 6, blocks)
    start = jc.Start(data.x + 0.05 * rng.normal(size=6), data.y)
    sol = jc.solve(data.program(blocks), method, start=start)
    assert sol.success
    np.testing.assert_allclose([*sol.x, *sol.y], [*data.x, *data.y], atol=1e-7)


def test_a_circular_cone_program_from_the_origin_takes_at_most_eight_steps():
    conic = jc.gallery.circular_program(20, np.pi / 4, key=jax.random.key(0))
    A, b = conic.A[:10], conic.b[:10]
    problem = jc.NonlinearProgram(
        lambda x, _: conic.q @ x,
        lambda x, _: A @ x - b,
        jc.Zero(10),
        domain=jc.Lorentz(20),
    )
    start = jc.Start(np.zeros(20), np.zeros(10))
    solution = jc.solve(problem, jc.ProjectionEquations(as_printed=True), start=start)
    assert solution.success and solution.steps <= 8
