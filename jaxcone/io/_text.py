"""Split a matrix in text, delimited or in brackets, into rows of cells."""

import contextlib
import csv
import itertools
import re
from collections.abc import Iterator

import numpy as np

from . import _limits
from ._brackets import OPENING, Line, read_brackets
from ._errors import FileError, quote
from ._numbers import SPACED_THOUSANDS, plain_table, to_float
from ._table import Row, is_numeric, read_table

# But not Excel's #N/A, nor a column that is headed #.
_COMMENT = re.compile(r"\s*+(?:#(?!N/A|[A-Z/0]+[!?]|[,;])|%|//)")
# Code fences, rules (but not a row of dashes for zeros), and bare separators.
_EMPTY = re.compile(r"\s*+(?:```|(?=\||.*?(?:--|==))[-=|:+\s]{3,}+$|[,;\"\s]*+$)")
# A remark follows a number or a bracket, and unlike a label is followed by no cell.
_REMARK = re.compile(r"(?<=[\d.,;\[\]{})])\s++(?:#\s|%\s++(?!\d))")
_LAST_CELL = re.compile(r"[,;|\t] *+[-+.\d][-+.\deE]*+\s*+$")
_SCALE = re.compile(r"\s*+(?:Common scale factor is ++(\S++)|(\S++) ++\*)\s*+")
_R_LABEL = re.compile(r"\[,(\d+)\]|\[(\d+),\]")
_QUOTED_OR_BARE = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
_EXCEL_SEPARATOR = re.compile(r'"?sep=([^"\w])"?\s*', re.I)
_SAMPLE_LINES, _SAMPLE_CELLS = 20, 50


def read_text(lines: list[str]) -> np.ndarray:
    kept: list[Line] = []
    comments: list[Line] = []
    for number, line in _outside_block_comments(lines):
        if _COMMENT.match(line):
            comments.append((number, line))
        elif not _EMPTY.match(line):
            kept.append((number, _clean(line)))
    _refuse_octave(comments)
    declared = _EXCEL_SEPARATOR.fullmatch(kept[0][1]) if kept else None
    if declared:
        kept = kept[1:]

    scale = 1.0
    for k, (_, text) in enumerate(kept[:_SAMPLE_LINES]):
        if OPENING.match(text):
            return read_brackets(kept[:k], kept[k:])
        # Octave and MATLAB print a common factor above the entries.
        if (found := _SCALE.fullmatch(text)) and (
            factor := to_float(found[1] or found[2])
        ):
            scale = factor
            del kept[k]
            break
        if all(map(is_numeric, re.findall(r"[^\s,;]+", text[:200]))):
            break
    if not kept:
        raise FileError("the file holds no numbers")
    delimiter = declared[1] if declared else _find_delimiter(kept)
    if delimiter == ";" and not declared:
        _check_semicolons(kept)
    return scale * _read_delimited(kept, comments, delimiter)


def _outside_block_comments(lines: list[str]) -> Iterator[Line]:
    """Number the lines, and leave out those from `%{` to `%}`, which may nest."""
    opened: list[int] = []
    for number, line in enumerate(lines, 1):
        mark = line.strip()
        if mark in ("%{", "#{"):
            opened.append(number)
        elif not opened:
            yield number, line
        elif mark in ("%}", "#}"):
            opened.pop()
    if opened:
        raise FileError("this block comment is never closed", opened[0])


def _check_semicolons(lines: list[Line]) -> None:
    """Commas are decimal only if semicolons stand between cells, on several lines."""
    number, last = lines[-1]
    tabular = ";" in last.rstrip("; \t") and any(";" in text for _, text in lines[:-1])
    if "," in last and not tabular:
        raise FileError(
            "the commas may be decimal marks or separate cells; put the matrix in "
            "brackets, or write sep=; on the first line for decimal commas",
            number,
        )


def _read_delimited(
    kept: list[Line], comments: list[Line], delimiter: str | None
) -> np.ndarray:
    longest = max((text for _, text in kept), key=len)
    _limits.check_shape((len(kept), _count_cells(longest, delimiter)))
    if delimiter != ";":
        matrix = plain_table([text for _, text in kept], delimiter)
        if matrix is not None and matrix.shape[0] == matrix.shape[1]:
            return matrix
    rows, remarks = (
        [Row(number, _split(text, delimiter)) for number, text in part]
        for part in (kept, comments)
    )
    return read_table(rows, remarks, semicolons=delimiter == ";")


def _refuse_octave(comments: list[Line]) -> None:
    """Octave's text format is a plain table only if it holds one dense matrix."""
    types = [
        (number, text.partition(":")[2].strip())
        for (_, before), (number, text) in itertools.pairwise([(0, ""), *comments])
        if text[1:].startswith(" type:")
        and (
            before[1:].startswith((" name:", " Created by Octave")) or "sparse" in text
        )
    ]
    if types[1:] or (types and types[0][1] not in ("matrix", "scalar")):
        number, kind = types[-1]
        raise FileError(
            f"this is a {'further ' * (len(types) > 1)}{quote(kind)} in Octave's text "
            "format, of which only a single dense matrix is supported; save with -v7",
            number,
        )


def _clean(line: str) -> str:
    if "#" in line or "%" in line:
        remark = _REMARK.search(line, line.rfind('"') + 1)
        if remark and not _LAST_CELL.search(line, remark.end()):
            line = line[: remark.start()]
    if _R_LABEL.match(line.lstrip()):  # R prints the labels [,1] and [1,].
        line = _R_LABEL.sub(r"R\1\2", line)
    return line


def _find_delimiter(lines: list[Line]) -> str | None:
    """The delimiter under which most cells are numbers. None is white space."""
    # The last lines are data, whatever stands above them.
    sample = [text[:2000] for _, text in lines[-_SAMPLE_LINES:]]

    def counts(cell: str) -> bool:
        return is_numeric(cell) or bool(SPACED_THOUSANDS.fullmatch(cell))

    def score(delimiter: str | None) -> float:
        rows = [_split(text, delimiter)[:_SAMPLE_CELLS] for text in sample]
        shares = [sum(map(counts, row)) / (sum(map(bool, row)) or 1) for row in rows]
        return float(np.median(shares) + np.mean(shares))

    present = [d for d in "\t;|," if any(d in text for text in sample[-2:])]
    return max([*present, None], key=score)


def _count_cells(text: str, delimiter: str | None) -> int:
    if delimiter is None:
        return len(text.split(maxsplit=_limits.MAX_DIMENSION))
    return text.count(delimiter) + 1


def _split(text: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        text = text.rstrip().removesuffix(";")
        if '"' in text:
            cells = [a.strip() or b for a, b in _QUOTED_OR_BARE.findall(text)]
        else:
            cells = text.split()
    else:
        if delimiter == ",":
            text = text.rstrip().removesuffix(";")
        cells = text.split(delimiter)
        if '"' in text:
            # An overlong field stays as it is, and is reported as no number.
            with contextlib.suppress(csv.Error):
                cells = next(
                    csv.reader([text], delimiter=delimiter, skipinitialspace=True)
                )
        cells = [cell.strip() for cell in cells]
    if "'" in text:
        cells = [c[1:-1] if len(c) > 1 and c[0] == c[-1] == "'" else c for c in cells]
    return cells
