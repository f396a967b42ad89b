"""Matrices in text: every form gives the clean matrix, or an error with its line."""

import bz2
import gzip
import io
import lzma
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxcone.io import read_matrix

SPELLINGS = {
    "plain": repr,
    "exponent": lambda v: f"{v:+.17E}",
    "fortran": lambda v: f"{v:.17E}".replace("E", "D"),
    "minus": lambda v: repr(v).replace("-", "\u2212"),
    "quoted": lambda v: f'"{v!r}"',
    "comma": lambda v: f"{v:.17e}".replace(".", ","),
}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1251", "cp932"]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "matrix.txt"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_matrix(path)

    return read


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    matrix=st.integers(2, 4).flatmap(
        lambda n: arrays(float, (n, n), elements=st.floats(-1e300, 1e300))
    ),
    spelling=st.sampled_from([*SPELLINGS]),
    delimiter=st.sampled_from([",", ", ", ";", "\t", " ", "   ", " | "]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n", "\r\n \r\n"]),
    title=st.sampled_from([None, "Stiffness", "# saved 2024", "Matrix of order 3"]),
    header=st.booleans(),
    labels=st.booleans(),
    encoding=st.sampled_from(ENCODINGS),
    compress=st.sampled_from([bytes, gzip.compress, bz2.compress]),
)
def test_every_form_reads_back(
    read, matrix, spelling, delimiter, end, title, header, labels, encoding, compress
):
    rows = [[*map(SPELLINGS[spelling], row)] for row in matrix.tolist()]
    if spelling == "comma" and "," in delimiter:
        rows = [[f'"{cell}"' for cell in row] for row in rows]
    if spelling == "minus" and encoding.startswith("cp"):
        encoding = "utf-8"
    names = [f"\u0443\u0437\u0435\u043b{k}" for k in range(len(rows))]
    if labels:
        rows = [[name, *row] for name, row in zip(names, rows, strict=True)]
    if header:
        rows.insert(0, [""] * labels + names)
    lines = [title] * bool(title) + [delimiter.join(row) for row in rows]
    mark = "\ufeff" * (encoding == "utf-16-be" and not lines[0][:2].isascii())
    result = read(compress((mark + end.join(lines)).encode(encoding)))
    assert result.dtype == np.float64
    np.testing.assert_array_equal(result, matrix)


@pytest.mark.parametrize(
    "text",
    [
        "[1.5 -2; 3 4000]",
        "A = [1.5, -2;\n 3, 4e3]; % stiffness",
        "A = [\n 1.5 ...\n -2\n 3 4000\n];",
        "A =\n\n   1.5  -2\n   3  4000\n",
        "1.5 -2;\n3 4000;",
        "[[ 1.5e+00\n  -2.0e+00]\n [ 3.0e+00  4.0e+03]]",
        "array([[1.5, -2.],\n       [3., 4000.]], dtype=float32)",
        "A = np.array([\n [1.5, -2],\n [3, 4000],\n])",
        "{{1.5, -2}, {3, 4000}}",
        "torch.tensor([[1.5, -2], [3, 4000]])",
        "import numpy as np\nA = np.asarray(\n [[1.5, -2], [3, 4000]]\n)",
        "-- K --\nn = 2;\nK = ...\n [1.5 -2; 3 4000]",
        "[[1.5 -2]; [3 4000]]",
        "A = [1.5 -2\n%{\n9 9\n %{\n %}\n9 9\n%}\n3 4000]",
        "1.5 -2\n3 4000\n#{\n5 6\n#}",
        "x1*,x2*\n1.5,-2\n3,4000",
        "1.5,-2;\n3,4000;",
        "1,5;-2;\n3;4000,0;",
        "[1.5, -2]\n[3, 4000]",
        "     [,1] [,2]\n[1,]  1.5   -2\n[2,]  3.0 4000",
        ",0,1\n0,1.5,-2\n1,3,4000",
        ",0,1\na,1.5,-2\nb,3,4000",
        ",a,b\n7,1.5,-2\n9,3,4000",
        "id,a,b\n1,1.5,-2\n2,3,4000",
        "node,1,2\n1,1.5,-2\n2,3,4000",
        ",2020,2021\n2020,1.5,-2\n2021,3,4000",
        ",101,205\n101,1.5,-2\n205,3,4000",
        ",205,101\n205,1.5,-2\n101,3,4000",
        "#,a,b\n1,1.5,-2\n2,3,4000",
        "    101 205\n101 1.5 -2\n205 3 4000",
        "id,101,205\n101,1.5,-2\n205,3,4000",
        ",(1),(2)\n(1),1.5,-2\n(2),3,4000",
        ",a,b\n% growth,1.5,-2\ncars,3,4000",
        "level 1.5 -2\n# cars 3 4000",
        "top 10 % share,1.5,-2\nrest,3,4000",
        "# 2 2\n1.5 -2 # first\n# 9 9\n3 4000 % second",
        "A =\n\nCommon scale factor is 1000\n\n 0.0015 -0.002\n 0.003 4",
        "1.0e+03 *\n 0.0015 -0.002\n 0.003 4",
        "1.500;-2.000\n3.000;4000.000",
        "     0     1\n0  1.5    -2\n1  3.0  4000",
        '"V1" "V2"\n"1" 1.5 -2\n"2" 3 4000',
        "from,left wing,right wing\nleft wing,1.5,-2\nright wing,3,4000",
        ",,\n,1.5,-2,\n,,\n,3,4000,\n,,",
        "Rows,2,as saved\nx,y\n[m],[m]\n1.5,-2\n3,4000",
        "a,b\nkg,-\n1.5,-2\n3,4000",
        "sep=;\n1,5;-2\n3;4000",
        "1,500;-2\n3;4000",
        "1,5;-2\n3;4.000,0",
        "1,5;-2\n3;4\xa0000",
        '1.5,-2\n3,"4,000.0"',
        "1,5 -2\n3 4000",
        "```csv\n1.5,-2\n3,4000\n```",
        "| a | b |\n|---|--:|\n| 1.5 | -2 |\n| 3 | 4000 |",
        "\uff11.\uff15\xa0\u20132\n3 0.4+004\n\x1a",
        "1.5 -2\n3 4000".replace("-", "\u2013").encode("cp1252"),
        lzma.compress(b"1.5 -2\n3 4000"),
    ],
)
def test_forms_that_programs_and_people_write(read, text):
    np.testing.assert_array_equal(read(text), [[1.5, -2], [3, 4000]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("7", [[7]]),
        ("tensor([[1, 2], [3, 200]], dtype=torch.uint8)", [[1, 2], [3, 200]]),
        ("sep=;\n1,2;\n3,4;", [[1.2], [3.4]]),
        ("1,2\n3,4\n5,6", [[1, 2], [3, 4], [5, 6]]),
        ("a,b,c\n1,2,3\n4,5,6", [[1, 2, 3], [4, 5, 6]]),
        ("My matrix\n1 2 3\n2 5 6\n3 6 9", [[1, 2, 3], [2, 5, 6], [3, 6, 9]]),
        ("0,1,2\n1,0.5,3\n2,3,4", [[0, 1, 2], [1, 0.5, 3], [2, 3, 4]]),
    ],
)
def test_data_that_resembles_labels_is_kept(read, text, expected):
    np.testing.assert_array_equal(read(text), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (" \n\n", "empty"),
        ("[]", "empty"),
        ("a,b\nc,d", "no numbers"),
        ("1,2\n\n3", "line 3: this row has 1 values, but line 1 has 2"),
        ("1,2\n3,nan", "line 2: column 2: 'nan' is not finite"),
        ("NaN,NaN\n1,2\n3,4", "line 1.*not finite"),
        ("inf,1\ninf,2", "line 1.*not finite"),
        ("1,2\n3,1e999", "line 2.*too large"),
        ("1,2\n3,4+2i", "line 2.*complex"),
        ("(1+0j) (2+0j)\n(3+0j) (4+1j)", "line 1.*complex"),
        ("#DIV/0!,2\n3,4\n5,6", "line 1.*'#DIV/0!' is not a number"),
        ("about 1,2,3\n4,5,6\n7,8,9", "line 1.*'about 1' is not a number"),
        ("x,y,3\n4,5,6\n7,8,9", "line 1.*'x' is not a number"),
        ("1,2,3\n4,5,6\nx,8,9", "line 3.*'x' is not a number"),
        ("$1,2,3\n$4,5,6\n$7,8,9", r"line 1.*'\$1' is not a number"),
        (",2,3\n2,5,6\n3,6,9.5\n1,1,1", "line 1.*missing"),
        (",7,3\n7,5,6\n3,6,9", "line 1.*missing"),
        ("1,,3\n4,5,6\n7,8,9", "line 1: column 2: a value is missing"),
        ("a,b,c\n1,2,\n4,5,\n7,8,", "column 'c' has no values"),
        ("a,,2\nb,3,4", "line 1: column 2: a value is missing"),
        ("a,1\nb,3,4", "line 1.*damaged data"),
        (",b,a\na,1,2\nb,3,4", "line 1.*different orders"),
        (",a,b,Total\na,1,2,3\nb,3,4,7\nTotal,4,6,10", "line 4.*row of totals"),
        ("a,b,Sum\n1,2,3\n3,4,7", "line 1.*column of totals"),
        ("1 2\n3 10\xb2", "line 2.*not a number"),
        ("1_0 2\n3 4", "line 1.*not a number"),
        ("1,5;2\n3.5;4", "line 2.*decimal mark"),
        ("1,5;2\n3.125;4", "line 2.*thousands separator"),
        ("1,234\t2\n3\t4", "line 1.*thousands separator"),
        ("0,1\n0.5,2\n3,4", "line 1.*labels or data"),
        ("1,0.5,2\n2,3,4", "line 1.*labels or data"),
        ("[[1, 2],\n [3, 4]", "line 2.*closing bracket"),
        ("[[1, 2],\n [3,, 4]]", "line 2.*missing"),
        ("[[1, ..., 2],\n [3, ..., 4]]", "line 1.*left out"),
        ("[1 - 2; 3 - 4]", "line 1.*'-' is not a number"),
        ("[1 2; 3 4]'", "follows the matrix"),
        ("[1 2; 3 4] * 2", "follows the matrix"),
        ("[[1, 2]]\n[[3, 4]]", "line 2.*second matrix"),
        ("np.array([[1.5, 2],\n [3, 4]], dtype=int)", "line 2: the dtype 'int' may"),
        ("np.array([[1, 2], [3, 4]], dtype='bool')", "line 1: the dtype"),
        ("np.array([[1, 2], [3, 200]], dtype=np.int8)", "line 1: the dtype"),
        ("np.array([[1, 2], [3, 4]], dtype=mine)", "line 1: the dtype"),
        ("[[[1]]]", "line 1"),
        ("K = 1e3 * ...\n [1 2;3 4];", "line 1.*not evaluated"),
        ("K = -...\n ...\n [1 2;3 4];", "line 1.*not evaluated"),
        ("K = 1.0e+03 *\n 1 2\n 3 4", "line 1.*may be a factor"),
        ("K = 2\xd72\n10^3 \xd7\n 1 2\n 3 4", "line 2.*may be a factor"),
        ("A = inv([1 2;3 4]);", "line 1: 'A = inv.*not evaluated"),
        ("np.transpose([[1,2],[3,4]])", "line 1.*not evaluated"),
        ("np.diag([1,2,3])", "line 1.*not evaluated"),
        ("A = inv(\n np.array([[1,2],[3,4]])\n)", "line 1.*not evaluated"),
        ("np.kron(B,\n [[1,2],[3,4]])", "line 1.*not evaluated"),
        ("A = [[1;2] [3;4]]", "line 1.*blocks"),
        ("[[1 2;3 4] [5 6;7 8]]", "line 1.*blocks"),
        ("[[1 2] [3 4]]", "line 1.*blocks"),
        ("[[1 2] 3 4]", "line 1.*blocks"),
        ("[[1 2], [3 4]\n [5 6], [7 8]]", "line 2.*blocks"),
        ("[1 2; 3 4]\n[5 6; 7 8]", "line 2.*several matrices"),
        ("1 2\n%{\n3 4", "line 2.*never closed"),
        ("1,2;\n3,4;\n", "line 2.*decimal marks or separate cells"),
        ("1,2;\n3,4", "line 2.*decimal marks or separate cells"),
        ("1,2;3,4", "line 1.*decimal marks or separate cells"),
        ("1 2\n1.0e+03 *\n3 4", r"line 2.*'\*' is not a number"),
        ("1.200;300\n450;2.500", "line 1: '1.200' may have a decimal mark or a thou"),
        ("a,1,2\n#b,3,4\nc,5,6", "line 2.*may be damaged data"),
        ("(1.5),2,3\n(3),4,5", r"line 1: '\(1.5\)'.*may be data"),
        ("a,b,c\n$1,2,3\n$4,5,6", r"line 2: '\$1'.*may be data"),
        ("(1),(2)\n3,4\n5,6", "line 1.*may be data"),
        ("a,b,c\n1/2,2,3\n1/3,4,5", "line 2.*may be data"),
        (",a,b,c\n1,1,2,3\n#2,4,5,6\n3,7,8,9", "line 3.*damaged data"),
        ("1 200\t300\n2 450\t500", "line 1.*one number or several"),
        ("1 200,300\n450,2 500", "line 1.*one number or several"),
        ("1kg,2,3\n4kg,5,6", "line 1.*may be data"),
        ("1 2\n- -\n3 4", "line 2.*not a number"),
        ("id,7,3\n3,5,6\n7,6,9", "line 1.*different orders"),
        ("# name: A\n# type: sparse matrix\n1 1 5\n2 2 6\n3 3 7", "line 2.*sparse"),
        ("# Created by Octave\n# type: sparse matrix\n1 1 5", "line 2.*Octave"),
        ("1 2\n3 \x1b[31m", r"'\\x1b\[31m' is not a number"),
        (b"\xe0|1|2\n\xe1|3|4", "line 1.*not a number"),
        ("1 2\n3 4".encode("utf-16")[:-1], "UTF-16 text is damaged"),
        (bytes(range(2, 256)), "neither text nor"),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(ValueError, match=r"matrix\.txt: .*" + message):
        read(text)


def test_standard_input(monkeypatch):
    stream = io.BytesIO(gzip.compress(b"1 2\n3 4"))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(stream))
    np.testing.assert_array_equal(read_matrix("-"), [[1, 2], [3, 4]])
