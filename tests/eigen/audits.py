"""Random trials of `lowest`, `follow` and quadratic problems, judged in NumPy.

The tests run them small, and the benchmarks large.
"""

import collections

import jax
import numpy as np
import scipy.sparse

import jaxcone as jc

from .truth import lorentz_pairs, lorentz_values, pareto_pairs, violation


def damaging_bar(cells, b=4.0, c=4.0):
    """A, the cone and B for beta'^2 + b (v' - c beta)^2 over beta^2, by linear elements.

    The strain takes the midpoint rule, and the mass is lumped.
    """
    ends, h = {"offsets": [0, 1], "shape": (cells, cells + 1)}, 1 / cells
    slope = scipy.sparse.diags_array([-1 / h, 1 / h], **ends).tocsr()
    mean = scipy.sparse.diags_array([0.5, 0.5], **ends)
    mass = scipy.sparse.diags_array(h * mean.sum(axis=0))
    strain = slope[:, 1:-1]
    coupling = -b * c * h * strain.T @ mean
    A = scipy.sparse.block_array(
        [
            [b * h * strain.T @ strain, coupling],
            [coupling.T, h * slope.T @ slope + b * c**2 * h * mean.T @ mean],
        ]
    )
    B = scipy.sparse.block_diag([scipy.sparse.coo_array((cells - 1,) * 2), mass])
    return A, jc.Product(jc.Free(cells - 1), jc.Orthant(cells + 1)), B


def true_pairs(cone, A):
    """The eigenpairs of a generic matrix on the orthant or a Lorentz cone."""
    if isinstance(cone, jc.Lorentz):
        return lorentz_pairs(A)
    return pareto_pairs(A, np.eye(len(A)))


def true_values(cone, A):
    return np.array([value for value, _ in true_pairs(cone, A)])


def pareto_minima(matrices):
    """The least Pareto eigenvalue of each symmetric matrix, over all supports."""
    n, least = matrices.shape[1], np.full(len(matrices), np.inf)
    for code in range(1, 2**n):
        S = np.flatnonzero(code >> np.arange(n) & 1)
        values, vectors = np.linalg.eigh(matrices[:, S][:, :, S])
        positive = (vectors[:, :, 0] * vectors[:, :1, 0] > 0).all(axis=1)
        least = np.where(positive, np.minimum(least, values[:, 0]), least)
    return least


def lowest_agreement(rng, cone, count, dtype=np.float64):
    """Of random symmetric matrices, the shares that are solved, and that get the least."""
    A = rng.uniform(-1, 1, (count, cone.dim, cone.dim))
    A = (A + A.mT) / 2
    lowest = jax.jit(jax.vmap(lambda A: jc.lowest(jc.Eigenproblem(A, cone))))
    # A batch waits for its slowest descent, so small ones are quicker.
    parts = [lowest(part) for part in np.split(A.astype(dtype), count // 4)]
    sol = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    if isinstance(cone, jc.Lorentz):
        least = np.array([lorentz_values(matrix)[0] for matrix in A])
    else:
        least = pareto_minima(A)
    close = np.abs(np.asarray(sol.value) - least) <= (
        1e-8 if dtype == np.float64 else 1e-4
    )
    return np.mean(np.asarray(sol.success)), np.mean(np.asarray(sol.success) & close)


def quadratic_pencil(rng, n, kind):
    """A, B and C, of the kinds that the page of benchmarks defines.

    With a `definite` A, the equation `<x, y> = 0` has real roots at every x.
    """
    A, B, root, other = rng.normal(size=(4, n, n)) / n**0.5
    if kind == "definite":
        A = other @ other.T + (A - A.T) / 2 + 0.1 * np.eye(n)
    elif kind == "positive":
        A, B = rng.uniform(0, 1, (2, n, n))
        return A, B, np.eye(n)
    return A, B, (root @ root.T / 2 + np.eye(n)) * (-1 if kind == "negative" else 1)


def quadratic_search(cone, A, B, C, starts):
    """What `search` finds, and the worst violation of the conditions in it."""
    problem = jc.Eigenproblem(A, cone, B, C=C)
    found = jc.search(problem, key=jax.random.key(0), starts=starts)
    errors = [
        violation(A - value**2 * C, cone, x, value, B, size=1 + value**2)
        for value, x in zip(np.asarray(found.values), found.vectors, strict=True)
    ]
    return found, max(errors, default=0)


def audit_branches(rng, cone, families, starts=4):
    """Follow branches of A + t dA on a fine and a coarse grid, and count what is wrong.

    A branch `jumps` if the two grids disagree, or if a step on the fine one is much
    longer than a fold explains. It `ends early` if the spectrum loses no value there.
    """
    fine = np.linspace(0, 1, 201)
    coarse = fine[np.arange(201) // 100 * 100]

    @jax.jit
    def branches(A, dA, grid, points):
        def family(t):
            return jc.Eigenproblem(A + t * dA, cone)

        return jax.vmap(lambda x: jc.follow(family, grid, start=x))(points)

    counts = collections.Counter()
    for A, dA in rng.uniform(-1, 1, (families, 2, cone.dim, cone.dim)):
        A, dA = (A + A.T, dA + dA.T) if rng.integers(2) else (2 * A, 2 * dA)
        vectors = rng.permutation([x for _, x in true_pairs(cone, A)])[:starts]
        points = np.resize(vectors, (starts, cone.dim))
        small, large = (
            jax.device_get(branches(A, dA, g, points)) for g in (fine, coarse)
        )

        def size(t, A=A, dA=dA):
            return len(true_values(cone, A + t * dA))

        spectra = {k: true_values(cone, A + fine[k] * dA) for k in range(0, 201, 10)}
        for lane in range(len(vectors)):
            length = int(np.sum(small.success[lane]))
            values, x = small.value[lane, :length], small.x[lane, :length]
            counts["branches"] += 1
            counts["outside the spectrum"] += any(
                np.abs(spectra[k] - values[k]).min() > 1e-7
                for k in spectra
                if k < length
            )
            apart = np.abs(small.value[lane] - large.value[lane])[::100] > 1e-3
            apart |= (small.success[lane] != large.success[lane])[::100]
            longest = np.linalg.norm(np.diff(x, axis=0), axis=1).max(initial=0)
            counts["jumps"] += bool(apart.any() or longest > 0.5)
            if length < len(fine):
                assert small.status[lane, length] == jc.Status.branch_ended
                sizes = list(map(size, np.linspace(fine[length - 1], fine[length], 21)))
                counts["ends"] += 1
                counts["ends early"] += bool(np.diff(sizes).min() >= 0)
    return counts
