"""Random matrices and their true Lorentz spectra, for the eigenvalue benchmarks."""

import numpy as np


def uniform_matrix(rng, n, symmetric):
    """Entries uniform in [-1, 1], symmetrised if asked."""
    A = rng.uniform(-1, 1, (n, n))
    return (A + A.T) / 2 if symmetric else A
