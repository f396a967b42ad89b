"""`ConicProgram.from_blocks`, against Clarabel through CVXPY and finite differences."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxcone as jc
from tests.reference import difference

N = 4
NAMES = "P", "G", "A", "lb", "ub", "cones"


def random_blocks(rng, given):
    """Some bounds are infinite or equal, and nothing makes the program feasible."""

    def some_infinite(values):
        return np.where(rng.uniform(size=np.shape(values)) < 0.25, np.inf, values)

    F, lb = rng.normal(size=(N, N)), rng.normal(size=N) - 1
    width = rng.choice([0, 2, 3, 4], N)
    ball = np.r_[np.zeros((1, N)), rng.normal(size=(2, N))]
    blocks = {
        "P": {"P": F @ F.T + 0.1 * np.eye(N)},
        "G": {"G": rng.normal(size=(3, N)), "h": some_infinite(rng.normal(size=3) + 1)},
        "A": {"A": rng.normal(size=(1, N)), "b": rng.normal(size=1)},
        "lb": {"lb": -some_infinite(-lb)},
        "ub": {"ub": some_infinite(lb + width)},
        "cones": {"F": ball, "g": np.r_[some_infinite(2.0), rng.normal(size=2)]},
    }
    return {"q": rng.normal(size=N)} | {
        k: v for name in given for k, v in blocks[name].items()
    }


def program(blocks):
    blocks = {"P": None} | blocks
    cones = [(blocks.pop("F"), blocks.pop("g"), jc.Lorentz(3))] if "F" in blocks else []
    return jc.ConicProgram.from_blocks(**blocks, cones=cones)


def by_clarabel(blocks):
    x, get = cp.Variable(N), blocks.get
    cost = blocks["q"] @ x + (cp.quad_form(x, blocks["P"]) / 2 if "P" in blocks else 0)
    limits = [blocks["A"] @ x == blocks["b"]] if "A" in blocks else []
    for M, h in (
        (get("G"), get("h")),
        (np.eye(N), get("ub")),
        (-np.eye(N), -get("lb", -np.inf)),
    ):
        if h is not None and np.any(finite := np.isfinite(h)):
            limits.append(M[finite] @ x <= h[finite])
    if "F" in blocks and np.isfinite(blocks["g"][0]):
        limits.append(cp.norm(blocks["F"][1:] @ x + blocks["g"][1:]) <= blocks["g"][0])
    return cp.Problem(cp.Minimize(cost), [*limits, 0 * x[0] <= 1]).solve(cp.CLARABEL)


@pytest.mark.slow
def test_every_subset_of_blocks_agrees_with_clarabel(rng):
    """Absent blocks are filled with rows that are off, so that two programs compile."""
    subsets = [s for k in range(7) for s in itertools.combinations(NAMES, k)] * 16
    cases = [random_blocks(rng, given) for given in subsets]
    solve = jax.jit(lambda *data: jc.solve(jc.ConicProgram(*data[:3], cone, data[3])))
    cone = jc.Product(jc.Zero(1), jc.Orthant(3 + 2 * N), jc.Lorentz(3))
    places = {"A": [0], "G": range(1, 4), "lb": range(4, 8), "ub": range(8, 12)}
    places["cones"], statuses = range(12, 15), set()
    for given, blocks in zip(subsets, cases, strict=True):
        problem = program(blocks)
        rows = [row for name in given if name != "P" for row in places[name]]
        A, b = np.zeros((15, N)), np.r_[0, np.full(12, np.inf), 0, 0]
        A[rows], b[rows] = problem.A, problem.b
        assert problem.cone.dim == len(rows)
        sol = solve(problem.q, A, b, blocks.get("P", np.zeros((N, N))))
        statuses.add(sol.status.name)
        if sol.status == jc.Status.unbounded:
            # Clarabel calls some of these solved, so the ray is checked instead.
            ray, on = np.asarray(sol.x), np.isfinite(b[:13])
            slack = -A @ ray
            assert "P" not in given and blocks["q"] @ ray == pytest.approx(-1)
            assert abs(slack[0]) < 1e-8 and np.all(slack[:13][on] > -1e-8)
            assert not on[12] or np.abs(slack[13:]).max() < 1e-8
        else:
            expected = by_clarabel(blocks)
            np.testing.assert_allclose(sol.value, expected, rtol=1e-6, atol=1e-6)
    assert statuses == {"solved", "infeasible", "unbounded"}


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
def test_multipliers_and_derivatives_of_every_block(sparse):
    blocks = random_blocks(np.random.default_rng(3), NAMES)
    blocks |= {"lb": np.r_[-np.inf, -0.2, -1, -1], "ub": np.r_[0.3, np.inf, 1, 1]}
    blocks |= {"b": np.zeros(1), "g": np.r_[0.4, 0, 0], "h": np.r_[0.1, np.inf, 0.1]}
    blocks["q"] *= 5
    stored = jax.experimental.sparse.BCOO.fromdense(blocks["G"]).indices

    @jax.jit
    @lambda f: jax.value_and_grad(f, has_aux=True)
    def loss(blocks):
        G = jax.experimental.sparse.BCOO((blocks["G"].ravel(), stored), shape=(3, N))
        problem = program(blocks | ({"G": G} if sparse else {}))
        sol = jc.solve(problem)
        return jnp.sum(jnp.sin(sol.x)), (sol, problem.cone.split(sol.y))

    (_, (sol, (z, y, lower, upper, cone))), slopes = loss(blocks)
    gradient = blocks["P"] @ sol.x + blocks["q"] + z @ blocks["G"] + y @ blocks["A"]
    np.testing.assert_allclose(gradient - lower + upper, cone @ blocks["F"], atol=1e-8)
    assert sol.success and cone.any()
    for name, value in blocks.items():
        direction = np.cos(np.arange(value.size)).reshape(value.shape)
        expected = difference(
            lambda v, name=name: loss(blocks | {name: v})[0][0], value, direction
        )
        np.testing.assert_allclose(
            np.sum(slopes[name] * direction), expected, atol=1e-6
        )


def test_no_block_at_all_and_a_norm_bound_of_infinity():
    P, q, F = np.array([1.0, 2]), np.array([-3.0, -8]), np.eye(3, 2, -1)
    np.testing.assert_allclose(jc.solve(jc.ConicProgram.from_blocks(P, q)).x, [3, 4])

    def nearest(radius):
        ball = F, jnp.zeros(3).at[0].set(radius), jc.Lorentz(3)
        sol = jc.solve(jc.ConicProgram.from_blocks(P, q, cones=[ball]))
        return sol.x[0], sol

    slopes, sol = jax.vmap(jax.grad(nearest, has_aux=True))(np.array([np.inf, 1]))
    assert sol.success.all() and slopes[0] == 0 < slopes[1] and not sol.y[0].any()
    np.testing.assert_allclose(sol.s[0], [np.inf, 3, 4])


def test_long_bounds_stay_sparse_and_keep_the_dtype():
    q = np.ones(5000, np.float32)
    G = scipy.sparse.eye_array(3, 5000, dtype=np.float32)

    @jax.jit
    def patterns(q):
        problem = jc.ConicProgram.from_blocks(q, q, G, 1, lb=0.0, ub=2)
        assert problem.q.dtype == np.float32
        return [pattern.rows.size for pattern in problem._patterns[:2]]

    assert patterns(q) == [5000, 10_003]


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ({"G": np.eye(2)}, "`G` and `h` must be given together"),
        ({"A": np.eye(3), "b": np.ones(3)}, "`A` must have 2 columns"),
        ({"G": np.eye(2), "h": np.ones((5, 2))}, "`h` must have shape .* `jax.vmap`"),
        ({"lb": np.ones(3)}, r"`lb` must have shape \(2,\)"),
        ({"cones": [(np.eye(2), 0, jc.Lorentz(3))]}, r"`cones\[0\]` has 2 rows"),
        ({"q": np.ones((5, 2))}, "`q` must have one axis.* `jax.vmap`"),
    ],
)
def test_bad_blocks_are_named(blocks, message):
    with pytest.raises(ValueError, match=message):
        jc.ConicProgram.from_blocks(**{"P": None, "q": np.ones(2)} | blocks)


@pytest.mark.slow
def test_float32_programs_whose_units_differ_by_more_than_its_digits(rng):
    q, x, G = *rng.normal(size=(2, 200, N)), rng.normal(size=(200, 3, N))
    h = np.matvec(G, x) + rng.uniform(-0.5, 1, (200, 3))
    lb, ub = (x + sign * rng.choice([1, np.inf], x.shape) for sign in (-1, 1))
    D, E = (10 ** rng.uniform(-6, 6, like.shape) for like in (q, h))

    @jax.vmap
    def solve(q, G, h, lb, ub):
        return jc.solve(jc.ConicProgram.from_blocks(None, q, G, h, lb=lb, ub=ub))

    scaled = q * D, G * D[:, None] * E[:, :, None], h * E, lb / D, ub / D
    sol = jax.device_get(solve(*map(np.float32, scaled)))
    assert sol.success.sum() > 80
    for k in np.flatnonzero(sol.success):
        expected = scipy.optimize.linprog(q[k], G[k], h[k], bounds=np.c_[lb[k], ub[k]])
        assert sol.value[k] == pytest.approx(expected.fun, rel=1e-3, abs=1e-3)
