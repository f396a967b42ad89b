"""The spellings of a real number."""

import math
import re

import numpy as np
from jaxtyping import Float

from ._errors import quote

_MANTISSA = r"(?:\d++\.?+\d*+|\.\d++)"
_UNSIGNED = rf"{_MANTISSA}(?:[edq][+-]?\d++)?"
# Fortran writes D or Q for E, and drops the letter from an exponent of three digits.
_REAL = re.compile(
    rf"([+-]?{_MANTISSA})(?:[edq]([+-]?\d++))?|([+-]?\d?\.\d++)([+-]\d{{3}})", re.I
)
_COMPLEX = re.compile(
    rf"\(?[+-]?(?:{_UNSIGNED} ?[+-] ?)?{_UNSIGNED}\*?(?:i|j|im)\)?", re.I
)
_NONFINITE = re.compile(r"[+-]?(?:nan|inf|infinity|\u221e|1\.#\w+)", re.I)
SPACED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d*)?")
_MISSING = re.compile(r"n/?a|null|none|#n/a|#[a-z/0]+[!?]", re.I)


def to_float(token: str) -> float | None:
    """The finite number that a token spells, or None."""
    match = _REAL.fullmatch(token)
    if match is None:
        return None
    value = float(f"{match[1] or match[3]}e{match[2] or match[4] or 0}")
    return value if math.isfinite(value) else None


def stands_for_number(token: str) -> bool:
    """Whether a token is a number, or what programs write in the place of one."""
    return any(p.fullmatch(token) for p in (_REAL, _NONFINITE, _MISSING, _COMPLEX))


def fault(token: str) -> str:
    """Say why `to_float` refuses a token."""
    if not token:
        return "a value is missing"
    if _REAL.fullmatch(token):
        return f"{quote(token)} is too large for float64"
    if _NONFINITE.fullmatch(token):
        return f"{quote(token)} is not finite; NaN and infinity are not allowed"
    if _COMPLEX.fullmatch(token):
        return f"{quote(token)} is complex; only real numbers are supported"
    if token in ("...", "\u2026"):
        return "'...' stands for entries that were left out when the matrix was printed"
    if SPACED_THOUSANDS.fullmatch(token):
        return f"{quote(token)} may be one number or several; remove the spaces"
    if to_float(token.replace(",", ".")) is not None:
        return f"{quote(token)} has a comma; write it with a decimal point"
    return f"{quote(token)} is not a number"


def plain_table(
    lines: list[str], delimiter: str | None = None
) -> Float[np.ndarray, "lines fields"] | None:
    """Parse equally long lines of plainly spelt, finite numbers at NumPy's speed.

    Anything else gives None, and is left to a slower reader that can name the fault.
    """
    try:
        table = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    return table if len(table) == len(lines) and np.isfinite(table).all() else None
