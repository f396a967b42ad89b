"""NumPy, MATLAB and Excel files, and the limits on what a file may expand to."""

import gzip
import pickle
import subprocess
import sys

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

from jaxcone.io import _limits, read_matrix

A = np.array([[1.0, 0, 3], [0, 5, 6], [7, 0, 200]])


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


@pytest.mark.parametrize("dtype", ["f8", ">f4", "f2", "u1", "i8", "?"])
@pytest.mark.parametrize("order", "CF")
def test_npy(tmp_path, dtype, order):
    stored = A.astype(dtype, order=order)
    np.save(tmp_path / "a.npy", stored)
    matrix = read_matrix(tmp_path / "a.npy")
    assert matrix.dtype == np.float64 and matrix.flags.writeable
    np.testing.assert_array_equal(matrix, stored)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz(tmp_path, form):
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.coo_array(A).asformat(form))
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.npz"), A)


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
@pytest.mark.parametrize("stored", [A, A.astype("u1"), scipy.sparse.csc_array(A)])
def test_mat(tmp_path, options, stored):
    variables = {"n": 3, "note": "text", "K": stored, "load": np.ones(3)}
    scipy.io.savemat(tmp_path / "a.mat", variables, **options)
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.mat"), A)


def test_mat_struct(tmp_path):
    problem = {"title": "text", "A": scipy.sparse.csc_array(A), "id": 7}
    scipy.io.savemat(tmp_path / "a.mat", {"Problem": problem})
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.mat"), A)


def test_a_scalar_does_not_stand_in_for_a_matrix_in_a_cell(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"K": A.astype(object), "n": 3})
    with pytest.raises(ValueError, match="choose one by name"):
        read_matrix(tmp_path / "a.mat")
    with pytest.raises(ValueError, match="a cell array"):
        read_matrix(tmp_path / "a.mat", name="K")


def test_workbook_with_notes_title_and_labels(tmp_path):
    rows = [[], [None, "Stiffness"], [None, None, *"abc"]]
    rows += [[None, name, *row] for name, row in zip("abc", A.tolist(), strict=True)]
    rows[-1][-1] = "200.0"
    save_workbook(tmp_path / "a.xlsx", notes=[["version", 2]], data=rows)
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.xlsx"), A)


def test_numeric_cells_have_no_decimal_mark(tmp_path):
    save_workbook(tmp_path / "a.xlsx", data=[["1.234,5", 2.125], [0.5, "1,5"]])
    expected = [[1234.5, 2.125], [0.5, 1.5]]
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.xlsx"), expected)


def test_uncalculated_formulas_are_not_empty_cells(tmp_path):
    save_workbook(tmp_path / "a.xlsx", data=[[1, 2], [3, 4], ["=A1", "=B1"]])
    with pytest.raises(ValueError, match="sheet 'data': line 3: the formula '=A1'"):
        read_matrix(tmp_path / "a.xlsx")


def test_workbook_without_openpyxl(tmp_path, monkeypatch):
    save_workbook(tmp_path / "a.xlsx", data=A.tolist())
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        read_matrix(tmp_path / "a.xlsx")


@pytest.mark.parametrize("suffix", ["npz", "mat", "xlsx"])
def test_several_matrices_need_a_name(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    if suffix == "npz":
        np.savez(path, A=A, B=2 * A)
    elif suffix == "mat":
        scipy.io.savemat(path, {"A": A, "B": 2 * A})
    else:
        save_workbook(path, A=A.tolist(), B=(2 * A).tolist())
    np.testing.assert_array_equal(read_matrix(path, name="B"), 2 * A)
    with pytest.raises(ValueError, match=r"several matrices \('A', 'B'\)"):
        read_matrix(path)
    with pytest.raises(ValueError, match="nothing is named 'C'"):
        read_matrix(path, name="C")


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (A * 1j, "complex"),
        (np.where(A == 6, np.nan, A), "NaN in row 2, column 3"),
        (np.zeros((0, 3)), "empty"),
        (np.ones((2, 2, 2)), "two dimensions"),
        (np.array([["1"]]), "not numbers"),
    ],
)
def test_arrays_that_are_no_real_matrix(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=message):
        read_matrix(tmp_path / "a.npy")


def test_pickles_are_never_loaded(tmp_path):
    witness = tmp_path / "loaded"

    class Witness:
        def __reduce__(self):
            return witness.touch, ()

    objects = np.array([[Witness()]])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", A=objects)
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(objects))
    for name in ("a.npy", "a.npz", "a.pkl"):
        with pytest.raises(ValueError, match="never loaded"):
            read_matrix(tmp_path / name)
    assert not witness.exists()


@pytest.mark.parametrize(("n", "message"), [(10**6, "too large"), (9000, "cut short")])
def test_header_that_claims_a_huge_size(tmp_path, n, message):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (n, n)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match=message):
        read_matrix(tmp_path / "a.npy")


def test_files_that_expand_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(_limits, "MAX_BYTES", 20_000)
    zeros = np.zeros((200, 200))
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"0 " * 10_001))
    (tmp_path / "a.txt").write_bytes(b"0 " * 10_001)
    np.savez_compressed(tmp_path / "a.npz", zeros)
    scipy.io.savemat(tmp_path / "a.mat", {"A": zeros}, do_compression=True)
    save_workbook(tmp_path / "a.xlsx", data=zeros[:10].tolist())
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="more than the limit of 20,000 bytes"):
            read_matrix(path)


def test_reading_a_matrix_does_not_import_jax(tmp_path):
    np.save(tmp_path / "a.npy", A)
    script = (
        "import sys, jaxcone.io; jaxcone.io.read_matrix(sys.argv[1]);"
        "sys.exit('jax' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.npy"], check=True)
