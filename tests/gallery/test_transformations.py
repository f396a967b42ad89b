import numpy as np
import pytest

import jaxcone as jc
from jaxcone.gallery.transformations import lyapunov, stein
from tests.reference import smat, svec


def test_on_symmetric_matrices_they_are_the_classical_maps(rng):
    a, x = rng.normal(size=(2, 3))
    A, X = smat(a), smat(x)
    cone = jc.PSD(2)
    np.testing.assert_allclose(
        lyapunov(a, cone) @ x, svec(A @ X + X @ A) / 2, atol=1e-14
    )
    np.testing.assert_allclose(stein(a, cone) @ x, svec(X - A @ X @ A), atol=1e-14)


def test_a_vector_of_the_wrong_length_is_named():
    with pytest.raises(ValueError, match="`a` must have shape"):
        lyapunov(np.ones(2), jc.Lorentz(3))
