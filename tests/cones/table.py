"""The cones that the shared suites run over, and the points that trouble them."""

import functools

import jax
import numpy as np
import pytest

import jaxcone as jc

_RNG = np.random.default_rng(1)
_DEFICIENT = _RNG.normal(size=(4, 2)) @ np.array([[1, 0.3, 0.2], [0.1, 1, -0.5]])

SYMMETRIC = {
    "orthant": jc.Orthant(3),
    "lorentz": jc.Lorentz(4),
    "lorentz1": jc.Lorentz(1),
    "lorentz2": jc.Lorentz(2),
    "rotated": jc.RotatedLorentz(4),
    "psd": jc.PSD(4),
    "hermitian": jc.HermitianPSD(3),
    "quaternion": jc.QuaternionPSD(3),
    "albert": jc.Albert(),
    "blocks": jc.Product(jc.Lorentz(3), jc.Orthant(2), jc.PSD(2), jc.Lorentz(3)),
    "ragged": jc.Product(jc.Lorentz(2), jc.Orthant(1), jc.Lorentz(5), jc.Lorentz(3)),
}
CONES = {
    **SYMMETRIC,
    "zero": jc.Zero(2),
    "free": jc.Free(2),
    "circular": jc.Circular(4, 0.4),
    "ray": jc.Circular(4, 0.0),
    "needle": jc.Circular(4, 1e-12),
    "half-space": jc.Circular(4, np.pi / 2),
    "image": jc.LinearImage(_DEFICIENT, jc.Lorentz(3)),
    "exponential": jc.Exponential(),
    "dual exponential": jc.Exponential().dual,
    "power": jc.Power(0.3),
    "dual power": jc.Power(0.5).dual,
    "mixed": jc.Product(
        jc.Circular(3, 0.2), jc.Zero(1), jc.Lorentz(2), jc.Free(1), jc.Circular(3, 1.2)
    ),
}


FAMILIES = ["orthant", "lorentz", "rotated", "psd", "hermitian", "quaternion", "albert"]


def cases(table, quick):
    """The names in a table as parameters; all but the quick ones are slow."""
    return [
        pytest.param(n, marks=() if n in quick else pytest.mark.slow) for n in table
    ]


def cast(cone, dtype):
    return jax.tree.map(lambda leaf: leaf.astype(dtype), cone)


@functools.cache
def frames(name):
    """Two random Jordan frames of a symmetric cone."""
    cone = SYMMETRIC[name]
    x = np.random.default_rng(2).normal(size=(2, cone.dim))
    return np.asarray(jc.jordan.frame(cone, x))


def spectra(rank):
    """Eigenvalues that are zero, repeated and nearly repeated."""
    patterns = [
        [0, 0, 0, 0],
        [1, 1, 1, 1],
        [0, 0, 1, 0],
        [-1, 0, 0, 2],
        [2, 2, -1, -1],
        [-1, 2, 2, 2],
        [1, 1 + 1e-9, 1 - 1e-13, 3],
        [-2, 1e-9, 2e-9, 1e-15],
    ]
    return np.array([np.resize(pattern, rank) for pattern in patterns], float)
