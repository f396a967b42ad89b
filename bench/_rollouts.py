"""Closed-loop rollouts of control layers, cold or each from the last solution."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxcone as jc


def _controller(A, B, horizon, limits):
    x, u = cp.Variable((horizon + 1, len(A))), cp.Variable((horizon, B.shape[1]))
    first = cp.Parameter(len(A))
    motion = [x[0] == first, x[1:] == x[:-1] @ A.T + u @ B.T]
    cost = cp.sum_squares(x) + 0.1 * cp.sum_squares(u)
    problem = cp.Problem(cp.Minimize(cost), [*motion, *limits(x, u)])
    return jc.cvxpy.CvxpyLayer(problem, [first], [u]), A, B


def double_integrator(rng, batch):
    A, B = np.array([[1, 0.2], [0, 1]]), np.array([[0.02], [0.2]])
    system = _controller(
        A, B, 8, lambda x, u: [cp.abs(u) <= 1, cp.abs(x[1:, 1]) <= 0.8]
    )
    return *system, rng.uniform(-1, 1, (batch, 2)) * [3, 0.7]


def bounded_inputs(rng, batch):
    A = np.eye(8) + 0.1 * rng.normal(size=(8, 8))
    A, B = A / np.abs(np.linalg.eigvals(A)).max(), rng.normal(size=(8, 3))
    system = _controller(A, B, 15, lambda x, u: [u <= 0.2, u >= -0.2])
    return *system, rng.normal(size=(batch, 8))


def bounded_thrust(rng, batch):
    A, B = (np.kron(M, np.eye(2)) for M in ([[1, 0.2], [0, 1]], [[0.02], [0.2]]))
    system = _controller(A, B, 10, lambda x, u: [cp.norm(u, axis=1) <= 1])
    return *system, rng.normal(size=(batch, 4)) * [2, 2, 0.5, 0.5]


SYSTEMS = double_integrator, bounded_inputs, bounded_thrust


def rollout(layer, A, B, warm, length=20):
    """The gradient of the cost in the first states, with the inputs and the solutions."""

    def cost(x):
        def step(carry, _):
            x, start = carry
            (u,), sol = layer.solve(x, start=start)
            x = x @ A.T + u[:, 0] @ B.T
            start = jc.Start(sol.x, sol.y) if warm else None
            return (x, start), (jnp.sum(x**2), u[:, 0], sol.success, sol.steps)

        first = x, layer.blank_start(x) if warm else None
        costs, *rest = jax.lax.scan(step, first, length=length)[1]
        return jnp.sum(costs), rest

    return jax.jit(jax.grad(cost, has_aux=True))
