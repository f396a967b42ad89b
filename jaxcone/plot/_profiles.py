"""Performance profiles, which compare methods over a set of problems."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter
from matplotlib.typing import ColorType

from ._axes import as_axes

_DASHES = ("-", "--", "-.", ":")


def profiles(
    costs: Mapping[str, Float[ArrayLike, " problems"]],
    ax: Axes | None = None,
    *,
    color: ColorType | None = None,
    label: str | None = None,
) -> Axes:
    """Draw the performance profiles of Dolan and Moré.

    A method's curve gives, at each factor t, the share of the problems that it solved
    at no more than t times the least cost of any method. So its left end is the share
    where it was best, and its right end the share that it solved at all.

    Args:
        costs: For each method's name, its positive cost (steps, seconds) on each
            problem, in the same order. NaN or infinity marks a failure.
        ax: The axes to draw on.
        color: One colour for all these curves, which their dashes then tell apart.
        label: A word to put before each method's name in the legend.

    Example:
        >>> ax = jc.plot.profiles({"newton": [4, 6, np.inf], "damped": [8, 6, 9]})
        >>> [round(float(line.get_ydata()[-1]), 2) for line in ax.lines]
        [0.67, 1.0]
    """
    table = _table(costs)
    ax = as_axes(ax)
    best = table.min(axis=0)
    ratios = [np.sort(row[row < np.inf] / best[row < np.inf]) for row in table]
    end = max(2, np.concatenate(ratios).max(initial=1) ** 1.1)
    for i, (name, solved) in enumerate(zip(costs, ratios, strict=True)):
        factors = np.unique([1, *solved, end])
        shares = np.searchsorted(solved, factors, side="right") / len(best)
        text = f"{label} {name}" if label else str(name)
        ax.step(factors, shares, _DASHES[i % 4], where="post", color=color, label=text)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.set(xlim=(1, end), xlabel="cost, as a multiple of the least")
    ax.set(ylim=(-0.02, 1.02), ylabel="share of problems solved")
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right")
    return ax


def _table(costs: object) -> Float[np.ndarray, "methods problems"]:
    """The costs, checked, with infinity for every failure."""
    if not isinstance(costs, Mapping):
        raise TypeError(
            f"`costs` must be a dictionary from names to costs, got {type(costs).__name__}."
        )
    rows = [np.asarray(row, float) for row in costs.values()]
    shapes = [row.shape for row in rows]
    if len(set(shapes)) != 1 or rows[0].ndim != 1 or not rows[0].size:
        raise ValueError(
            f"`costs` must hold vectors of one length, not empty, got shapes {shapes}."
        )
    table = np.stack(rows)
    if (table <= 0).any():
        raise ValueError(
            f"`costs` must be positive, got {np.nanmin(table):g}. Mark a failure by NaN."
        )
    return np.where(np.isnan(table), np.inf, table)
