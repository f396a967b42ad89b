"""One time step of a pile of spheres on a floor: a sparse contact problem of any size."""

import numpy as np
import scipy.sparse


def pile(contacts, *, compliance, layers=5, seed=0):
    """W, q and mu for spheres on a disordered cubic lattice, `layers` high.

    Masses vary tenfold and mu lies in [0.1, 0.7]. A sphere has six degrees of freedom and
    nearly three contacts, all closed, so W is singular until `compliance` times its
    diagonal is added. Free velocities are standard normal, plus one unit downwards.
    """
    rng = np.random.default_rng(seed)
    side = 1
    while layers * side * (3 * side - 2) < contacts:
        side += 1
    number = np.arange(side * side * layers).reshape(side, side, layers)
    centres = np.argwhere(number >= 0) + rng.uniform(-0.1, 0.1, (number.size, 3))
    below = np.concatenate([np.full((side, side, 1), -1), number[..., :-1]], axis=2)
    links = [
        (number, below),
        (number[1:], number[:-1]),
        (number[:, 1:], number[:, :-1]),
    ]
    first, second = np.hstack([np.stack([a.ravel(), b.ravel()]) for a, b in links])
    kept = np.argsort(first, kind="stable")[:contacts]
    first, second = first[kept], second[kept]

    arm = np.where(second[:, None] < 0, [0, 0, 1], centres[first] - centres[second]) / 2
    normal = arm / np.linalg.norm(arm, axis=1, keepdims=True)
    tangent = np.cross(normal, rng.normal(size=normal.shape))
    tangent /= np.linalg.norm(tangent, axis=1, keepdims=True)
    axes = np.stack([normal, tangent, np.cross(normal, tangent)], axis=1)
    turning = np.cross(axes, arm[:, None])

    def velocity_at(body, sign):
        blocks = (
            np.concatenate([sign * axes, turning], axis=2) * (body >= 0)[:, None, None]
        )
        layout = blocks, np.maximum(body, 0), np.arange(contacts + 1)
        return scipy.sparse.bsr_array(layout, (3 * contacts, 6 * number.size)).tocsr()

    H = velocity_at(first, 1) + velocity_at(second, -1)
    inertia = np.outer(10 ** rng.uniform(0, 1, number.size), [1, 1, 1, 0.1, 0.1, 0.1])
    free = rng.normal(size=inertia.shape) - np.eye(6)[2]
    W = H @ scipy.sparse.diags_array(1 / inertia.ravel()) @ H.T
    W += compliance * scipy.sparse.diags_array(W.diagonal())
    return W, H @ free.ravel(), rng.uniform(0.1, 0.7, contacts)
