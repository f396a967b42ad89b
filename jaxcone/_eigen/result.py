"""The eigenvalues that `search` or `spectrum` found."""

import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Flag, is_traced
from .._newton.batch import AbstractResult
from .._newton.display import html_table

_PER_VALUE = ("values", "upper", "vectors", "residuals", "hits", "interior")
_ROWS_SHOWN = 20


class Spectrum(AbstractResult):
    """Distinct eigenvalues in ascending order, each with a verified eigenvector.

    The arrays have length `count`. Under `jit` or `vmap` they have length `capacity`,
    and NaN, 0 or False pads them. A batch of spectra can be indexed and iterated over.

    Attributes:
        values: The eigenvalues; for an interval of eigenvalues, its lower end.
        upper: The upper end of an interval, and otherwise equal to `values`.
        vectors: One row per value: an eigenvector of norm 1.
        residuals: The relative error in the conditions, on the data as given.
        hits: The number of starts that led to each value.
        interior: Whether the eigenvector lies in the interior of the cone.
        count: The number of entries.
        complete: Whether the method guarantees that no eigenvalue is missing.
        converged: The number of starts that reached a solution.
        overflow: Whether more were found than `capacity` holds. The lowest are kept.

    Example:
        >>> problem = jc.Eigenproblem(jnp.diag(jnp.array([5.0, 1, 3])), jc.Lorentz(3))
        >>> found = jc.search(problem, key=jax.random.key(0))
        >>> found.values.round(6).tolist(), found.interior.tolist()
        ([3.0, 4.0, 5.0], [False, False, True])
    """

    __module__ = "jaxcone"  # The name that a pickle stores.

    values: Float[Array, " capacity"]
    upper: Float[Array, " capacity"]
    vectors: Float[Array, "capacity n"]
    residuals: Float[Array, " capacity"]
    hits: Int[Array, " capacity"]
    interior: Bool[Array, " capacity"]
    count: Int[Array, ""]
    complete: Flag
    converged: Int[Array, ""]
    overflow: Flag

    _header: ClassVar = ("eigenvalue", "residual", "hits", "eigenvector")

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.count.shape

    def _trimmed(self) -> Self:
        """Without the padding, unless the count is traced."""
        if is_traced(self.count):
            return self
        count = int(self.count)

        def cut(array: Array) -> Array:
            # Slicing on the device would compile once for every count.
            if is_traced(array):
                return array[:count]
            return jax.device_put(np.asarray(array)[:count])

        trimmed = {name: cut(getattr(self, name)) for name in _PER_VALUE}
        return dataclasses.replace(self, **trimmed)

    def _resized(self, rows: int) -> Self:
        """With its arrays cut or padded to that length."""

        def fit(array: Array) -> Array:
            widths = [(0, max(rows - len(array), 0)), (0, 0)][: array.ndim]
            fill = np.nan if eqx.is_inexact_array(array) else 0
            pad = jnp.pad if is_traced(array) else np.pad
            return pad(array[:rows], widths, constant_values=array.dtype.type(fill))  # pyright: ignore[reportReturnType]

        resized = {name: fit(getattr(self, name)) for name in _PER_VALUE}
        return dataclasses.replace(self, **resized)

    def _summary(self) -> list[tuple[str, str]]:
        """Labelled lines for a person to read."""
        if self.count.ndim:
            counts = np.array2string(np.asarray(self.count), threshold=8)
            return [
                ("batch", str(self.count.shape)),
                ("count", " ".join(counts.split())),
            ]
        lines = [
            ("count", str(self.count)),
            ("complete", "yes" if self.complete else "not guaranteed"),
        ]
        if self.converged:
            lines.append(("converged", f"{self.converged} starts"))
        if self.overflow:
            lines.append(("overflow", "more were found: raise `capacity`"))
        return lines

    def _rows(self) -> list[tuple[str, str, str, str]]:
        """One row of text per entry, under `_header`; none for a batch."""
        if self.count.ndim:
            return []
        digits = 10 if self.values.dtype == np.float64 else 6
        columns = self.values, self.upper, self.residuals, self.hits, self.interior
        return [
            (
                f"[{low:.{digits}g}, {high:.{digits}g}]"
                if high > low
                else f"{low:.{digits}g}",
                f"{residual:.1e}",
                str(hits),
                "interior" if interior else "boundary",
            )
            for low, high, residual, hits, interior in zip(
                *(np.asarray(column)[: int(self.count)] for column in columns),
                strict=True,
            )
        ]

    def _rows_shown(self) -> list[tuple[str, str, str, str]]:
        rows = self._rows()
        if len(rows) > _ROWS_SHOWN:
            rows[_ROWS_SHOWN // 2 : -_ROWS_SHOWN // 2] = [("...", "", "", "")]
        return rows

    def _repr_html_(self) -> str:
        rows = self._rows_shown()
        return html_table(self._summary()) + (
            html_table(rows, self._header) if rows else ""
        )

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.count):
            return eqx.tree_pformat(self)
        lines = [
            "Spectrum",
            *(f"  {label:<10}{text}" for label, text in self._summary()),
        ]
        if rows := self._rows_shown():
            table = [self._header, *rows]
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            lines += [
                ("  " + "  ".join(map(str.rjust, row, widths))).rstrip()
                for row in table
            ]
        return "\n".join(lines)
