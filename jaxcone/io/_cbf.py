"""The Conic Benchmark Format, for continuous problems.

A file has scalar variables x and symmetric matrix variables X_j, and states

    objective    sum_j <Fobj_j, X_j> + aobj'x + bobj
    CON          sum_j <F_ij, X_j> + (Ax + b)_i, in a product of cones
    PSDCON       sum_j x_j H_ij + D_i, positive semidefinite
    VAR, PSDVAR  x in a product of cones, X_j positive semidefinite.

The program's variable is (x, svec X_0, svec X_1, ...), and its rows follow this order.
"""

import re

import numpy as np
import scipy.sparse

from ._errors import FileError, quote
from ._limits import check_program
from ._program import Block, Program, dimension, locate
from ._records import Entries, Indices, Records, Values

_VERSIONS = range(1, 5)
_CONES = {
    "F": Block("Free", 1),  # The size is the least that the format allows.
    "L=": Block("Zero", 1),
    "L+": Block("Orthant", 1),
    "L-": Block("Orthant", 1),
    "Q": Block("Lorentz", 1),
    "QR": Block("RotatedLorentz", 2),
    "EXP": Block("Exponential", 3),
    "EXP*": Block("Exponential", 3, dual=True),
}
_POWER = re.compile(r"@(\d{1,9}):(POW\*?)")
_LAYOUTS = {
    "OBJFCOORD": "psdvar row column value",
    "OBJACOORD": "variable value",
    "FCOORD": "constraint psdvar row column value",
    "ACOORD": "constraint variable value",
    "BCOORD": "constraint value",
    "HCOORD": "psdcon variable row column value",
    "DCOORD": "psdcon row column value",
}


def read_cbf(lines: list[str]) -> Program:
    file = _File(Records(lines, "#"))
    scalars, constraints = (dimension(file.blocks[key]) for key in ("VAR", "CON"))
    variables = scalars + dimension(file.blocks["PSDVAR"])
    stated = constraints + dimension(file.blocks["PSDCON"])
    if variables == 0:
        raise FileError("the file declares no variables (VAR or PSDVAR)")

    # One matrix holds everything: the objective is its last row, and the constants
    # are its last column. The variables' own cones get rows of the identity.
    last_row, last_column = stated + variables, variables
    identity = np.arange(variables)
    parts = [(stated + identity, identity, np.ones(variables))]
    for keyword, entries in file.coordinates.items():
        rows = np.full_like(entries.lines, last_row)
        columns = np.full_like(entries.lines, last_column)
        values = entries.values
        for axis, name in enumerate(_LAYOUTS[keyword].split()):
            if name == "constraint":
                entries.require_range(axis, name, 0, constraints)
                rows = entries.indices[axis]
            elif name == "variable":
                entries.require_range(axis, name, 0, scalars)
                columns = entries.indices[axis]
            elif name == "psdcon":
                positions, values = locate(entries, axis, file.blocks["PSDCON"], 0)
                rows = constraints + positions
            elif name == "psdvar":
                positions, values = locate(entries, axis, file.blocks["PSDVAR"], 0)
                columns = scalars + positions
        entries.require_distinct(rows, columns)
        parts.append((rows, columns, values))
    return _assemble(file, parts, (last_row + 1, last_column + 1))


def _assemble(
    file: "_File", parts: list[tuple[Indices, Indices, Values]], shape: tuple[int, int]
) -> Program:
    blocks = [block for section in file.blocks.values() for block in section]
    signs = [sign for section in file.signs.values() for sign in section]
    row_signs = np.r_[np.repeat(signs, [block.dim for block in blocks]), 1]
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    data = scipy.sparse.csr_array((row_signs[rows] * values, (rows, columns)), shape)
    q = data[[-1]].toarray()[0, :-1]
    order = np.arange(shape[0] - 1)
    # The format lists the exponential cone as (z, y, x).
    ends = np.cumsum([block.dim for block in blocks])
    last = ends[[block.cone == "Exponential" for block in blocks]] - 1
    order[last], order[last - 2] = last - 2, last
    data = data[order[row_signs[:-1] != 0]]
    return Program(
        q,
        -data[:, :-1],
        data[:, [-1]].toarray().ravel(),
        [block for block in blocks if block.cone != "Free"],
        offset=file.offset,
        maximize=file.maximize,
        note=file.note,
    )


class _File:
    """The sections of a file, checked one by one but not yet against each other."""

    def __init__(self, records: Records) -> None:
        self._records = records
        sections = ("CON", "PSDCON", "VAR", "PSDVAR")
        self.blocks: dict[str, list[Block]] = {key: [] for key in sections}
        # The factor on each block's rows: -1 for L-, and 0 for F, which needs none.
        self.signs: dict[str, list[int]] = {key: [] for key in sections}
        self.coordinates: dict[str, Entries] = {}
        self.offset = 0.0
        self.maximize = False
        self.note = ""
        self._weights: dict[str, list[list[float]]] = {"POW": [], "POW*": []}

        seen: set[str] = set()
        while records.remaining:
            text = records.text("a keyword")
            keyword = text.upper()
            if not seen and keyword != "VER":
                raise records.error(f"expected the keyword VER, found {quote(text)}")
            if keyword == "CHANGE":
                self.note = (
                    f"line {records.line}: CHANGE starts a further problem; only the "
                    "first is read"
                )
                break
            if keyword in seen:
                raise records.error(f"{keyword} appears twice")
            seen.add(keyword)
            self._section(keyword)
        if "OBJSENSE" not in seen:
            raise records.error("the file ends without OBJSENSE")

    def _section(self, keyword: str) -> None:
        records = self._records
        if keyword == "VER":
            (version,) = records.counts(1, "the version")
            if version not in _VERSIONS:
                raise records.error(f"version {version} is not supported (1 to 4 are)")
        elif keyword == "OBJSENSE":
            sense = records.text("MIN or MAX")
            if sense.upper() not in ("MIN", "MAX"):
                raise records.error(f"expected MIN or MAX, found {quote(sense)}")
            self.maximize = sense.upper() == "MAX"
        elif keyword in ("VAR", "CON"):
            self._scalar_cones(keyword)
        elif keyword in ("PSDVAR", "PSDCON"):
            self._matrix_cones(keyword)
        elif keyword == "OBJBCOORD":
            self.offset = records.number(records.text("the objective's constant"))
        elif keyword in _LAYOUTS:
            (count,) = records.counts(1, f"the number of entries of {keyword}")
            self.coordinates[keyword] = records.entries(count, _LAYOUTS[keyword])
        elif keyword == "INT":
            if records.counts(1, "the number of integer variables") != [0]:
                raise records.error("integer variables (INT) are not supported")
        elif keyword in ("POWCONES", "POW*CONES"):
            self._power_weights(keyword)
        else:
            raise records.error(f"expected a keyword, found {quote(keyword)}")

    def _scalar_cones(self, keyword: str) -> None:
        records = self._records
        total, count = records.counts(2, f"the size of {keyword} and its cone count")
        line = records.line
        for _ in range(count):
            name, field = records.fields(2, "a cone and its size")
            name, size = name.upper(), records.integer(field, "the size of a cone")
            self.blocks[keyword].append(self._cone(name, size))
            self.signs[keyword].append({"F": 0, "L-": -1}.get(name, 1))
        found = dimension(self.blocks[keyword])
        if found != total:
            raise FileError(f"{keyword} has size {total}, but its cones {found}", line)
        self._check_size(line)

    def _cone(self, name: str, size: int) -> Block:
        error = self._records.error
        if power := _POWER.fullmatch(name):
            index, family = int(power[1]), power[2]
            if index >= len(self._weights[family]):
                raise error(f"no entry {index} of {family}CONES precedes {name}")
            weights = self._weights[family][index]
            if (len(weights), size) != (2, 3):
                raise error(
                    f"the power cone {name} has {len(weights)} weights and size {size}; "
                    "only those with 2 weights and size 3 are supported"
                )
            alpha = weights[0] / sum(weights)
            if not 0 < alpha < 1:
                raise error(f"the exponent of the power cone {name} rounds to {alpha}")
            return Block("Power", 3, alpha, dual=family == "POW*")
        if name not in _CONES:
            raise error(
                f"the cone {quote(name)} is not supported; the supported cones are "
                f"{', '.join(_CONES)}, @k:POW, @k:POW* and PSD"
            )
        block = _CONES[name]
        if size < block.size or (size > 3 and block.cone == "Exponential"):
            raise error(f"a cone {name} cannot have size {size}")
        return block._replace(size=size)

    def _power_weights(self, keyword: str) -> None:
        records = self._records
        count, total = records.counts(2, f"the two sizes of {keyword}")
        line, cones = records.line, self._weights[keyword.removesuffix("CONES")]
        for _ in range(count):
            (length,) = records.counts(1, "the number of a power cone's weights")
            weights = records.entries(length, "value")
            weights.require(weights.values > 0, "a weight must be positive")
            cones.append(weights.values.tolist())
        if (found := sum(map(len, cones))) != total:
            raise FileError(
                f"{keyword} declares {total} weights, but has {found}", line
            )

    def _matrix_cones(self, keyword: str) -> None:
        records = self._records
        (count,) = records.counts(1, f"the number of matrices of {keyword}")
        for _ in range(count):
            (order,) = records.counts(1, "the order of a matrix")
            if order == 0:
                raise records.error("a matrix cannot have order 0")
            self.blocks[keyword].append(Block("PSD", order))
            self.signs[keyword].append(1)
        self._check_size(records.line)

    def _check_size(self, line: int) -> None:
        sizes = {key: dimension(blocks) for key, blocks in self.blocks.items()}
        check_program(sizes["VAR"] + sizes["PSDVAR"], sum(sizes.values()), line)
