"""Reference spectra from exact characteristic polynomials and 100-digit arithmetic."""

import itertools
from fractions import Fraction

import mpmath
import numpy as np
import scipy.linalg
import scipy.optimize

mp = mpmath.mp.clone()
mp.dps = 100
ZERO = mp.mpf(10) ** -55


def lorentz_spectrum(A):
    """Pairs (lower, upper), exact for the floating-point numbers in A. They may repeat."""
    F = _fractions(A)
    n, c, D = len(F), F[1:, 0], F[1:, 1:]
    H = np.block([[D, np.outer(c, c)], [_fractions(np.eye(n - 1)), D.T]])
    A = mp.matrix(np.asarray(A, float).tolist())
    a, b, c, D = A[0, 0], A[0, 1:].T, A[1:, 0], A[1:, 1:]
    entries = []
    for value in _real_eigenvalues(F):
        _, null = _solve(A - value * mp.eye(n), mp.zeros(n, 1))
        if 2 * sum(v[0] ** 2 for v in null) >= 1 - ZERO:
            entries.append((value, value))
    for mu in _real_eigenvalues(H):
        M = D - mu * mp.eye(n - 1)
        u, null = _solve(M, -c)
        room = 1 - mp.norm(u) ** 2
        if mp.norm(M * u + c) > ZERO or room < -ZERO or (not null and room > ZERO):
            continue
        spread = mp.sqrt(max(room, 0) * sum(mp.fdot(b, v) ** 2 for v in null))
        low, high = ((a + mp.fdot(b, u) + mu + t) / 2 for t in (-spread, spread))
        ends = [(max(low, mu), high)] if len(null) > 1 else [(low, low), (high, high)]
        entries += [pair for pair in ends if pair[1] >= mu - 1e-24]
    return np.array(sorted(entries), float)


def orthant_spectrum(A):
    """The same for a matrix of small integers, by a linear program for each eigenspace."""
    A, values = np.asarray(A, float), []
    for mask in map(np.array, itertools.product([False, True], repeat=len(A))):
        block = A[np.ix_(mask, mask)]
        for value in map(float, _real_eigenvalues(_fractions(block))):
            if any(abs(value - known) < 1e-12 for known in values):
                continue
            M = (A - value * np.eye(len(A)))[:, mask]
            _, singular, rows = scipy.linalg.svd(M[mask])
            null = rows[singular < 1e-10].T
            signs = np.vstack([null, M[~mask] @ null])
            program = scipy.optimize.linprog(
                np.zeros(null.shape[1]),
                -signs,
                np.zeros(len(signs)),
                null.sum(axis=0)[None],
                [1],
                bounds=(None, None),
            )
            values += [value] * (program.status == 0)
    return np.array([sorted(values)] * 2).T


def _fractions(matrix):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(matrix, float))


def _real_eigenvalues(M):
    """The distinct real eigenvalues of a matrix of fractions."""
    n, identity = len(M), _fractions(np.eye(len(M)))
    if not n:
        return []
    polynomial, N = [Fraction(1)], 0 * identity
    for k in range(1, n + 1):
        N = M @ (N + polynomial[-1] * identity)
        polynomial.append(-np.trace(N) / k)
    common, rest = polynomial, [(n - k) * p for k, p in enumerate(polynomial[:-1])]
    while rest:
        common, rest = rest, _divide(common, rest)[1]
    simple = [
        mp.mpf(p.numerator) / p.denominator for p in _divide(polynomial, common)[0]
    ]
    roots = mp.polyroots(simple[::-1], asc=True, maxsteps=2000, extraprec=200)
    return [root.real for root in roots if abs(root.imag) < ZERO]


def _divide(p, q):
    quotient = []
    while len(p) >= len(q):
        quotient.append(p[0] / q[0])
        p = [x - quotient[-1] * y for x, y in itertools.zip_longest(p, q, fillvalue=0)][
            1:
        ]
    return quotient, list(itertools.dropwhile(lambda x: x == 0, p))


def _solve(M, rhs):
    """The least-squares solution of least norm, and a basis of the null space."""
    U, singular, V = mp.svd_r(M)
    u, null = mp.zeros(M.rows, 1), []
    for i, s in enumerate(singular):
        if s > ZERO:
            u += V[i, :].T * mp.fdot(U[:, i], rhs) / s
        else:
            null.append(V[i, :].T)
    return u, null
