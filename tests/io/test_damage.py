"""Truncated and mutated files of every format give a result or a one-line error."""

import gzip
import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

from jaxcone.io import _problem, read_matrix, read_problem
from tests.io.test_mps import TRIANGLE, ending

A = np.array([[1.5, 0, -3], [0, 5, 6], [-3, 6, 2e-3]])
SPARSE = scipy.sparse.csc_array(A)
QP = {"P": SPARSE, "q": A[0], "r": 1, "A": SPARSE, "l": A[1], "u": A[1] + [0, 1, 1e20]}
CBF = (Path(__file__).parents[2] / "examples" / "program.cbf").read_bytes()
SEMIDEFINITE = b"PSDVAR\n1\n2\nPSDCON\n1\n2\nFCOORD\n1\n0 0 1 0 1\nHCOORD\n1\n0 0 1 1 3"
TOKENS = b'-1 0 9e9 1e999 99999999999999999999 nan , ; " [ ] # % . \0 \xff'.split()


def written(save, *arguments, **options):
    stream = io.BytesIO()
    save(stream, *arguments, **options)
    return stream.getvalue()


def workbook():
    book = openpyxl.Workbook()
    for row in [["a", "b", "c"], *A.tolist()]:
        book.active.append(row)
    return written(book.save)


def matlab(variables, **options):
    content = written(scipy.io.savemat, variables, **options)
    # The header of level 5 holds the time, which would make the test vary.
    return content if "format" in options else b"MATLAB".ljust(116) + content[116:]


MATRICES = {
    "plain.csv": written(np.savetxt, A, "%g", ","),
    "labelled.csv": b'Title\n;"a";"b"\n"a";1,5;2\n"b";-3;1.000,5\n',
    "wide.txt": "a\tb\r\n1\t2\r\n3\t4".encode("utf-16"),
    "numpy.txt": repr(A).encode(),
    "matlab.txt": b"A = [1 2 ...\n 3; 4, 5, 6\n 7 8 9];",
    "array.mtx": written(scipy.io.mmwrite, A),
    "coordinate.mtx": written(scipy.io.mmwrite, SPARSE),
    "a.csv.gz": gzip.compress(b"1,2\n3,4", mtime=0),
    "a.npy": written(np.save, A),
    "dense.npz": written(np.savez_compressed, A),
    "sparse.npz": written(scipy.sparse.save_npz, SPARSE),
    "dense.mat": matlab({"A": A}),
    "struct.mat": matlab({"Problem": {"A": SPARSE, "name": "text"}}),
    "compressed.mat": matlab({"A": SPARSE}, do_compression=True),
    "old.mat": matlab({"A": SPARSE, "n": 3}, format="4"),
    "a.xlsx": workbook(),
}
PROGRAMS = {
    "a.cbf": CBF[CBF.index(b"VER") :] + SEMIDEFINITE,
    "a.dat-s": b'"title\n2 =m\n2\n{2, -1}\n1 2\n0 1 1 2 1\n1 1 1 1 1\n2 2 1 1 -1.5\n',
    "qp.mat": matlab(QP),
    "sedumi.mat": matlab({"At": SPARSE, "b": A[0], "c": A[1], "K": {"l": 1, "q": 2}}),
    "power.cbf": b"VER\n3\nPOWCONES\n1 2\n2\n1\n3\nOBJSENSE\nMIN\nVAR\n6 2\nEXP* 3\n"
    b"@0:POW 3\n",
    "a.qps": ending(TRIANGLE).encode(),
}


def mutate(rng, content):
    if content.startswith(b"PK") and rng.random() < 0.7:
        # A checksum stops damage to the archive, so damage a member and pack it anew.
        source, stream = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
        victim = rng.choice(source.namelist())
        with zipfile.ZipFile(stream, "w") as archive:
            for name in source.namelist():
                member = source.read(name)
                archive.writestr(
                    name, mutate(rng, member) if name == victim else member
                )
        return stream.getvalue()
    k, j = rng.integers(len(content), size=2)
    token = TOKENS[rng.integers(len(TOKENS))]
    return [
        content[:k],
        content[:k] + rng.bytes(1) + content[k + 1 :],
        content[:k] + bytes([content[k] ^ 1 << j % 8]) + content[k + 1 :],
        content[:k] + token + content[k + len(token) :],
        content[:k] + token + content[k:],
        content[:k] + content[k + 1 + j % 4 :],
        content[:k] + content[j:],
    ][rng.integers(7)]


@pytest.mark.filterwarnings("error", "ignore:.*these are not read")
@pytest.mark.parametrize("trials", [30, pytest.param(500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", [*MATRICES, *PROGRAMS])
def test_damage_gives_a_result_or_a_clear_error(tmp_path, monkeypatch, name, trials):
    # Each new shape would cost JAX a compilation; the checks all come before that.
    monkeypatch.setattr(_problem, "build_program", lambda program: program)
    read = read_matrix if name in MATRICES else read_problem
    content, path = (MATRICES | PROGRAMS)[name], tmp_path / name
    path.write_bytes(content)
    read(path)

    rng = np.random.default_rng(trials)
    refused = 0
    for _ in range(trials):
        path.write_bytes(mutate(rng, content))
        try:
            result = read(path)
        except ValueError as error:
            assert str(error).startswith(f"{path}: ") and str(error).isprintable()
            refused += 1
            continue
        if name in PROGRAMS:
            assert result.A.shape == (len(result.b), len(result.q))
            assert len(result.b) == sum(block.dim for block in result.blocks)
            result = result.A
        stored = result.data if scipy.sparse.issparse(result) else result
        assert result.ndim == 2 and stored.dtype == np.float64
        assert np.isfinite(stored).all()
    assert refused
