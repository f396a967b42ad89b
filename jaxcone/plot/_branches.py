"""Branches of eigenvalues along a family of problems."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from .._eigen import Spectrum
from .._newton.solution import Solution
from .._newton.status import Status
from ._axes import as_axes


def branches(
    parameters: ArrayLike,
    branch: Solution | Sequence[Solution],
    spectra: Spectrum | Sequence[Spectrum] | None = None,
    ax: Axes | None = None,
    *,
    color: ColorType | None = None,
    label: str | None = None,
) -> Axes:
    """Draw each branch of eigenvalues as a curve, over the spectrum as grey dots.

    A cross marks the last solved entry of a branch that ends.

    Args:
        parameters: The values of the parameter, as given to `follow`.
        branch: A result of `follow`, a batch of them from `vmap`, or a list of either.
        spectra: The spectrum at each parameter: a batch from `vmap`, or a list.
        ax: The axes to draw on.
        color: One colour for all these branches. By default each has its own.
        label: Their name in the legend.

    Example:
        >>> def family(t):
        ...     return jc.Eigenproblem(jnp.array([[0, -1], [t, 1]]), jc.Orthant(2))
        >>> t = jnp.array([1.0, -2.0])
        >>> branch = jc.follow(family, t, start=jnp.array([1, 0]))
        >>> jc.plot.branches(t, branch).get_xlabel()
        'parameter'
    """
    t = np.asarray(parameters)
    if t.ndim != 1:
        raise ValueError(f"`parameters` must have one axis, got shape {t.shape}.")
    curves = _curves(branch, t.size)
    entries = None if spectra is None else _entries(spectra, t)
    ax = as_axes(ax)
    if entries is not None:
        where, low, high = entries
        ax.plot(where, low, ".", color="0.7", markersize=4, label="spectrum")
        ax.vlines(*entries[:, high > low], color="0.7")

    ends = []
    for number, (values, statuses) in enumerate(curves):
        solved = statuses == Status.solved
        style = {"color": color, "label": None if number else label, "linewidth": 1.5}
        ax.plot(t, np.where(solved, values, np.nan), **style)
        if solved.any() and statuses[-1] == Status.branch_ended:
            ends.append((t[solved][-1], values[solved][-1]))
    if ends:
        colour = ax.xaxis.label.get_color()
        ax.plot(*np.transpose(ends), "x", color=colour, label="end of a branch")
    ax.set(xlabel="parameter", ylabel=r"eigenvalue $\lambda$")
    if ends or label or entries is not None:
        ax.legend(frameon=False, fontsize="small")
    return ax


def _curves(given: object, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The values and the status codes of each branch."""
    curves = []
    for branch in given if isinstance(given, Sequence) else [given]:
        if not isinstance(branch, Solution):
            raise TypeError(
                f"`branch` must be a Solution, got {type(branch).__name__}."
            )
        if branch.value.shape[-1:] != (count,):
            raise ValueError(
                f"`branch` must have one entry for each of the {count} parameters, got "
                f"shape {branch.value.shape}."
            )
        parts = (
            np.asarray(part).reshape(-1, count)
            for part in (branch.value, branch.status)
        )
        curves += zip(*parts, strict=True)
    return curves


def _entries(given: object, t: np.ndarray) -> np.ndarray:
    """Three rows: the parameter, lower end and upper end of each entry of the spectra."""
    if isinstance(given, Spectrum) and given.count.ndim == 1:
        ranges = list(np.stack([given.values, given.upper], axis=1))
    elif isinstance(given, Sequence) and all(
        isinstance(one, Spectrum) for one in given
    ):
        ranges = [np.stack([one.values, one.upper]) for one in given]
    else:
        raise TypeError("`spectra` must be a batch or a list of Spectrum results.")
    if len(ranges) != t.size:
        raise ValueError(
            f"`spectra` must have one result for each of the {t.size} parameters, got "
            f"{len(ranges)}."
        )
    pairs = zip(t, ranges, strict=True)
    entries = np.hstack([np.insert(ends, 0, where, axis=0) for where, ends in pairs])
    return entries[:, ~np.isnan(entries[1])]
