"""SDPA sparse files: minimise c'x with sum_i x_i F_i - F_0 positive semidefinite."""

import itertools
import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from ._errors import FileError, quote
from ._limits import check_program
from ._numbers import fault
from ._program import Block, Program, dimension, locate
from ._records import Records

_PUNCTUATION = str.maketrans("{}(),", "     ")
_STARTS_AS_NUMBER = re.compile(r"[-+.\d]|(?:nan|inf)$", re.I)
_EXTENSIONS = {"*INTEGER": "integer variables", "*RANK1": "rank-one constraints"}


def read_sdpa(lines: list[str]) -> Program:
    for number, line in enumerate(lines, 1):
        # These extensions of the format hide in what would be a comment.
        if "*" in line and (kind := _EXTENSIONS.get(line.strip().upper().rstrip("*"))):
            raise FileError(f"{kind} ({line.strip()}) are not supported", number)
    records = Records([line.translate(_PUNCTUATION) for line in lines], '"*#%')

    def integers(count: int, what: str, *, signed: bool = False) -> list[int]:
        fields = _header(records, count, what)
        values = [records.integer(field, what, signed=signed) for field in fields]
        if 0 in values:
            raise records.error(f"expected {what}, found 0")
        return values

    (variables,) = integers(1, "the number of variables")
    check_program(variables, 0, records.line)
    (count,) = integers(1, "the number of blocks")
    check_program(variables, count, records.line)
    sizes = integers(count, "the block sizes", signed=True)
    blocks = [Block("PSD" if size > 1 else "Orthant", abs(size)) for size in sizes]
    rows = dimension(blocks)
    check_program(variables, rows, records.line)
    c = [*map(records.number, _header(records, variables, "the objective"))]

    if not records.remaining:
        raise records.error("the file ends before the entries of the matrices")
    body = records.rest()
    try:
        entries = records.entries(len(body), "matrix block row column value")
        entries.require_range(0, "matrix", 0, variables + 1)
        positions, values = locate(entries, 1, blocks, first=1)
        entries.require_distinct(positions, entries.indices[0])
    except FileError as error:
        dense = (variables + 1) * sum(k * k if k > 0 else -k for k in sizes)
        if sum(len(text.split()) for text in body) == dense:
            raise FileError(
                f"{error}; this looks like dense SDPA, which is not supported: save it "
                "in the sparse format (.dat-s)"
            ) from None
        raise
    # The columns are -F_0, -F_1, ..., which are b and A in s = b - Ax.
    data = scipy.sparse.csc_array(
        (-values, (positions, entries.indices[0])), shape=(rows, variables + 1)
    )
    return Program(np.array(c), data[:, 1:], data[:, [0]].toarray().ravel(), blocks)


def _header(records: Records, count: int, what: str) -> Iterator[str]:
    """Yield `count` fields from one or more lines. The last may end in a remark."""
    found = 0
    while found < count:
        text = records.text(what)
        fields = text.partition("=")[0].split()
        numbers = [*itertools.takewhile(_STARTS_AS_NUMBER.match, fields)]
        if not numbers:
            raise records.error(f"expected {what}, found {quote(text)}")
        found += len(numbers)
        if found < count and len(numbers) < len(fields):
            raise records.error(f"in {what}, {fault(fields[len(numbers)])}")
        if found > count:
            raise records.error(f"found {found} numbers for {what}, expected {count}")
        yield from numbers
