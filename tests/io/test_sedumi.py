"""A file in SeDuMi's form gives the dual of its program."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxcone.io._problem import parse_program
from jaxcone.io._program import Block
from tests.reference import svec

LP = {"A": [[1.0, 1.0]], "b": 1, "c": [1.0, 2.0], "K": {"l": 2}}


@pytest.fixture
def read(tmp_path):
    def read(variables, keep=None):
        path = tmp_path / "program.mat"
        scipy.io.savemat(path, {k: v for k, v in variables.items() if v is not None})
        path.write_bytes(path.read_bytes()[:keep])
        return parse_program(path)

    return read


@pytest.mark.parametrize("name", ["A", "At"])
@pytest.mark.parametrize("form", [np.array, np.transpose, scipy.sparse.csc_array])
def test_every_cone(read, rng, name, form):
    K = {"s": np.uint8([17, 0, 1]), "r": 3, "q": [3], "l": 2, "f": 1, "xcomplex": []}
    A, c, y = rng.normal(size=(3, 299)), rng.normal(size=299), rng.normal(size=3)
    program = read({name: form(A), "b": np.uint8([1, 2, 3]), "c": c, "K": K})
    z = c - A.T @ y
    Z = z[9:-1].reshape(17, 17)
    expected = np.r_[z[:9], svec((Z + Z.T) / 2), z[-1]]
    np.testing.assert_allclose(program.b - program.A @ y, expected, atol=1e-13)
    assert program.maximize and program.q.tolist() == [1, 2, 3]
    names = ["Zero", "Orthant", "Lorentz", "RotatedLorentz", "PSD", "Orthant"]
    assert program.blocks == [*map(Block, names, [1, 2, 3, 3, 17, 1])]


def test_a_square_matrix_goes_by_its_name(read):
    A, rest = np.array([[1.0, 2], [3, 4]]), LP | {"A": None, "b": [1, 1], "c": 0}
    np.testing.assert_array_equal(read(rest | {"A": A}).A, A.T)
    np.testing.assert_array_equal(read(rest | {"At": A}).A, A)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"K": None}, "K is missing"),
        ({"K": {"l": 3}}, "K describes 3 variables"),
        ({"K": {"l": 1.5}}, "K.l cannot"),
        ({"K": {"l": 2, "e": 1}}, "cones of 'K.e'"),
        ({"K": {"l": 2, "scomplex": 1}}, "complex variables"),
        ({"K": {"l": 2, "s": np.array([2], object)}}, "K.s is text, a cell array"),
        ({"K": {"s": 1e6}}, "too large"),
        ({"c": [1j, 2]}, "c is complex"),
        ({"c": [np.inf, 2]}, "c is not finite"),
        ({"b": [1, 2]}, "b has shape"),
        ({"At": [1, 2]}, "either A or At"),
    ],
)
def test_faults_are_named(read, change, message):
    with pytest.raises(ValueError, match=message):
        read(LP | change)


def test_warns_of_variables_that_it_does_not_use(read):
    with pytest.warns(UserWarning, match="not read: 'ub', 'Q'; the form is"):
        read(LP | {"ub": [1, 1], "Q": np.eye(2)})


def test_every_truncation_is_noticed(read):
    for keep in range(-300, -7, 8):
        with pytest.raises(ValueError, match=r"cut short|SeDuMi's form"):
            read(LP, keep)
