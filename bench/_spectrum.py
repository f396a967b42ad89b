"""Random matrices as Chen and Pan draw them, and spectra for a batch of them."""

import functools

import jax
import numpy as np

import jaxcone as jc


def uniform(rng, count, n, symmetric):
    """Matrices with entries uniform in [-1, 1], or their symmetric parts."""
    A = rng.uniform(-1, 1, (count, n, n))
    return (A + A.mT) / 2 if symmetric else A


@functools.partial(jax.jit, static_argnums=1)
def spectra(matrices, cone):
    """The enumerated spectrum of each matrix, with no search behind it."""
    return jax.vmap(lambda A: jc.spectrum(jc.Eigenproblem(A, cone), starts=0))(matrices)


def each_spectrum(matrices, cone, batch=125):
    """The same, one result for each matrix. Batches of one size compile once."""
    for first in range(0, len(matrices), batch):
        part = matrices[first : first + batch]
        found = jax.device_get(spectra(np.resize(part, (batch, *part.shape[1:])), cone))
        for i in range(len(part)):
            yield jax.tree.map(lambda leaf, i=i: leaf[i], found)


def search_each(matrices, cone, starts):
    """What the default method finds for each matrix."""
    for seed, A in enumerate(matrices):
        yield jc.search(
            jc.Eigenproblem(A, cone), key=jax.random.key(seed), starts=starts
        )


def mean_with_error(values):
    error = np.std(values, ddof=1) / len(values) ** 0.5
    return f"{np.mean(values):.2f} ± {error:.2f}"
