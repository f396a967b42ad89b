"""Matrix Market files, against SciPy's writer and reader."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxcone.io import read_matrix

GENERAL = "%%MatrixMarket matrix coordinate real general\n"
SYMMETRIC = GENERAL.replace("general", "symmetric")


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("field", ["real", "integer"])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.coo_array])
def test_every_form_reads_back(tmp_path, symmetry, field, store):
    rng = np.random.default_rng(0)
    path = tmp_path / "matrix.mtx"
    for n in (2, 3, 7):
        A = rng.integers(-3, 4, (n, n)) * (1 if field == "integer" else rng.normal())
        A = {"general": A[:, 1:], "symmetric": A + A.T}.get(symmetry, A - A.T)
        scipy.io.mmwrite(path, store(A), field=field, symmetry=symmetry)
        text = path.read_text()
        for content in (
            text.encode(),
            text.upper().replace("\n", "\r\n\r\n").encode("utf-16"),
            text.lower().replace(" -", " \u2212").replace("\n", "\r").encode(),
        ):
            path.write_bytes(content)
            np.testing.assert_array_equal(read_matrix(path), A)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (SYMMETRIC.replace("real", "pattern") + "2 2 2\n2 1\n2 2", [[0, 1], [1, 1]]),
        (SYMMETRIC + "2 2 1\n1 2 1.5D+03", [[0, 1500], [1500, 0]]),
        (GENERAL + "1 2 2\n1 1 1\n% more\n1 1 2 % again", [[3, 0]]),
        (GENERAL + "1 1 0", [[0]]),
    ],
)
def test_less_usual_files(tmp_path, text, expected):
    path = tmp_path / "matrix.txt"
    path.write_text(text)
    np.testing.assert_array_equal(read_matrix(path), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3 3 2\n1 1 5\n2 2 6", "line 1: the banner is missing"),
        (GENERAL.replace("real", "complex") + "1 1 1\n1 1 1 1", "line 1.*complex"),
        (GENERAL.replace("general", "banded") + "1 1 0", "line 1.*'banded'"),
        (GENERAL + "0 0 0", "empty"),
        (GENERAL + "2 2 2\n1 1 1", "line 3: the file ends after 1 of 2"),
        (GENERAL + "2 2 1\n1 1 1\n2 2 1", "line 4: there are more entries"),
        (GENERAL + "2 2 1\n0 1 1", r"line 3: row 0 is out of range \(1 to 2\)"),
        (GENERAL + "2 2 1\n1 1.5 1", "line 3.*fractional"),
        (GENERAL + "2 2 1\n1 1 1,5", "line 3.*decimal point"),
        (GENERAL + "2 2 1\n1 1 -1.#IND", "line 3.*not finite"),
        (GENERAL + "2 2 1\n1 1 5%", "line 3: '5%' is not a number"),
        (GENERAL + "2 2 1\n1 1 nan", "line 3.*not finite"),
        (GENERAL + "2 2 1\n1 1 1 1", "line 3: expected 'row column value'"),
        (SYMMETRIC + "2 2 2\n2 1 1\n1 2 1", "line 4.*mirrors the one on line 3"),
        (SYMMETRIC + "2 3 0", "line 2.*cannot be 2 x 3"),
        (GENERAL + "2000000000 2000000000 1\n1 1 1", "line 2.*too large"),
        (GENERAL + "9 9 9000000000000\n1 1 1", "line 2.*too large"),
        (GENERAL.replace("coordinate", "array") + "99999 99999", "line 2.*too large"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    path = tmp_path / "matrix.mtx"
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        read_matrix(path)


def test_large_sparse_files_stay_sparse(tmp_path):
    path = tmp_path / "matrix.mtx"
    path.write_text(SYMMETRIC + "2000 2000 1\n9 1 2.5")
    assert isinstance(read_matrix(path), np.ndarray)
    path.write_text(SYMMETRIC + "2001 2001 1\n9 1 2.5")
    matrix = read_matrix(path)
    assert isinstance(matrix, scipy.sparse.csr_array)
    assert (matrix.nnz, matrix[0, 8], matrix[8, 0]) == (2, 2.5, 2.5)


def test_public_matrices_agree_with_scipy(data):
    paths = sorted((data / "matrices").glob("*.mtx"))
    assert paths
    for path in paths:
        expected = scipy.sparse.coo_array(scipy.io.mmread(path)).toarray()
        np.testing.assert_array_equal(read_matrix(path), expected)
