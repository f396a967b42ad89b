"""H2 control by static output feedback, as a nonlinear semidefinite program.

With M = A + B K C and W = I + C'K'K C, it minimises trace(X) with X semidefinite and
`-(M'X + X M + W)` semidefinite, or in discrete time `X - M'X M - W`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import jaxcone as jc


class Plant(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    discrete: bool = False

    def _loop(self, K):
        gain = K @ self.C
        return self.A + self.B @ gain, np.eye(len(self.A)) + gain.T @ gain

    def program(self):
        def constraint(x, _):
            X, (M, W) = jc.smat(x["X"]), self._loop(x["K"])
            slack = X - M.T @ X @ M - W if self.discrete else -(M.T @ X + X @ M + W)
            return x["X"], jc.svec(slack)

        cone = jc.Product(*[jc.PSD(len(self.A))] * 2)
        return jc.NonlinearProgram(
            lambda x, _: jnp.trace(jc.smat(x["X"])), constraint, cone
        )

    def start(self):
        K = np.zeros((self.B.shape[1], len(self.C)))
        return {"X": jc.svec(np.eye(len(self.A))), "K": K}

    def value(self):
        """By Riccati's equation for full states; else by a search over stable gains."""
        (n, m), p = self.B.shape, len(self.C)
        riccati = (
            scipy.linalg.solve_discrete_are
            if self.discrete
            else scipy.linalg.solve_continuous_are
        )
        if p == n:
            return np.trace(riccati(self.A, self.B, np.eye(n), np.eye(m)))

        def cost(K):
            M, W = self._loop(K.reshape(m, p))
            stable = np.linalg.eigvals(M).real.max() < 0
            return (
                np.trace(scipy.linalg.solve_continuous_lyapunov(M.T, -W))
                if stable
                else 1e9
            )

        starts = 3 * np.random.default_rng(0).normal(size=(20, m * p))
        return min(
            scipy.optimize.minimize(cost, K, method="Powell", tol=1e-12).fun
            for K in starts
        )


def _random(seed, n, m, p, discrete=False, shift=0.0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n)) / n**0.5 + shift * np.eye(n)
    C = np.eye(n) if p == n else rng.normal(size=(p, n))
    return Plant(A, rng.normal(size=(n, m)), C, discrete)


PLANTS = {
    # From Leibfritz's COMPleib, after Keel, Bhattacharyya and Howze.
    "helicopter HE1": Plant(
        np.array(
            [
                [-0.0366, 0.0271, 0.0188, -0.4555],
                [0.0482, -1.01, 0.0024, -4.0208],
                [0.1002, 0.3681, -0.707, 1.42],
                [0, 0, 1, 0],
            ]
        ),
        np.array([[0.4422, 0.1761], [3.5446, -7.5922], [-5.52, 4.49], [0, 0]]),
        np.array([[0.0, 1, 0, 0]]),
    ),
    "double integrator": Plant(np.eye(2, k=1), np.eye(2)[:, 1:], np.eye(2)),
    "5 states, all measured": _random(0, 5, 2, 5),
    "4 states, discrete time": _random(1, 4, 2, 4, discrete=True),
    "4 states, 2 outputs": _random(2, 4, 2, 2, shift=-1),
    "6 states, 3 outputs": _random(3, 6, 2, 3, shift=-0.5),
}
