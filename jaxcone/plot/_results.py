"""Figures of what `search`, `spectrum` and `solve` return."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._eigen import Spectrum
from .._newton.solution import Solution
from ._axes import as_axes

_LABELLED = 20
_HEADROOM = 1.45


def spectrum(found: Spectrum, ax: Axes | None = None) -> Axes:
    """Draw each eigenvalue as a stem, and each interval of eigenvalues as a band.

    A stem's height is the number of starts that found it, if any start did. Its head
    is filled if the eigenvector is interior to the cone, and hollow otherwise.

    Args:
        found: One result of `search` or `spectrum`.
        ax: The axes to draw on.

    Example:
        >>> problem = jc.Eigenproblem(jnp.diag(jnp.array([5.0, 1, 3])), jc.Lorentz(3))
        >>> jc.plot.spectrum(jc.search(problem, key=jax.random.key(0))).get_title()
        '3 eigenvalues found'
    """
    if not isinstance(found, Spectrum):
        raise TypeError(f"`found` must be a Spectrum, got {type(found).__name__}.")
    if found.count.ndim:
        raise ValueError(
            f"`found` must be one result, got a batch {found.count.shape}."
        )
    ax, count = as_axes(ax), int(found.count)
    low, high, hits, interior = (
        np.asarray(column)[:count]
        for column in (found.values, found.upper, found.hits, found.interior)
    )
    wide = high > low
    heights = hits if hits.any() else np.ones(count)
    for i, ends in enumerate(zip(low[wide], high[wide], strict=True)):
        label = None if i else "interval"
        ax.axvspan(*ends, 0, 1 / _HEADROOM, color="C1", alpha=0.4, label=label)
    # An interval has no stem unless there is a count to show.
    stems = ~wide | (hits > 0)
    middle = low + (high - low) / 2
    ax.vlines(middle[stems], 0, heights[stems], color="C0", linewidth=1)
    kinds = (interior, "interior", "C0"), (~interior, "boundary", ax.get_facecolor())
    for kind, name, fill in kinds:
        if (heads := kind & stems).any():
            style = {"color": "C0", "markerfacecolor": fill, "clip_on": False}
            ax.plot(middle[heads], heights[heads], "o", label=name, **style)

    ax.set_xlabel(r"eigenvalue $\lambda$")
    ax.set_title(_title(int((~wide).sum()), int(wide.sum()), bool(found.complete)))
    ax.set_ylim(0, _HEADROOM * heights.max(initial=1))
    if hits.any():
        ax.set_ylabel("starts that found it")
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        ax.set_yticks([])
    if not count:
        ax.set_xticks([])
        return ax
    if count <= _LABELLED:
        _label_values(ax, middle[~wide], heights[~wide])
    ax.legend(loc="upper center", ncols=3, frameon=False, fontsize="small")
    return ax


def _title(points: int, intervals: int, complete: bool) -> str:
    counts = (points, "eigenvalue"), (intervals, "interval")
    listed = " and ".join(f"{n} {name}{'s' * (n > 1)}" for n, name in counts if n)
    listed = listed or "no eigenvalues"
    return (
        f"Complete spectrum: {listed}" if complete else f"{listed} found".capitalize()
    )


def _label_values(ax: Axes, values: np.ndarray, heights: np.ndarray) -> None:
    """Write each value above its stem, unless a neighbour's label would touch it."""
    places = np.stack([values / np.ptp(ax.get_xlim()), heights / ax.get_ylim()[1]], 1)
    close = (np.abs(places[:, None] - places[None]) < (0.03, 0.15)).all(axis=2)
    alone = close.sum(axis=1) == 1
    for value, height in zip(values[alone], heights[alone], strict=True):
        ax.annotate(
            f"{value:.4g}",
            (value, height),
            xytext=(0, 7),
            textcoords="offset points",
            ha="center",
            rotation=90,
            fontsize="small",
        )


def history(
    solution: Solution | Sequence[Solution] | Mapping[str, Solution],
    ax: Axes | None = None,
) -> Axes:
    """Draw the residual after each step, on a logarithmic scale.

    A residual of exactly zero is drawn as a triangle at the foot of the axes. The
    legend gives the status of each run that did not end as `solved`.

    Args:
        solution: A result of `solve(..., history=True)`, a batch or a list of them, or
            a dictionary from labels to them.
        ax: The axes to draw on. Further calls add curves.

    Example:
        >>> problem = jc.Eigenproblem(jnp.diag(jnp.array([5.0, 1, 3])), jc.Lorentz(3))
        >>> jc.plot.history({"default": jc.solve(problem, history=True)}).get_yscale()
        'log'
    """
    runs = _runs(solution)
    ax = as_axes(ax)
    ax.set_yscale("log")
    for label, residuals in runs:
        steps = np.arange(len(residuals))
        shown = np.where(np.isfinite(residuals) & (residuals > 0), residuals, np.nan)
        marker = "o" if len(steps) <= 60 else ""
        (line,) = ax.plot(steps, shown, marker=marker, markersize=3.5, label=label)
        if len(exact := steps[residuals == 0]):
            foot = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            ax.plot(exact, 0 * exact, "v", color=line.get_color(), **foot)
    if not any(np.isfinite(residuals).any() for _, residuals in runs):
        ax.text(0.5, 0.5, "no finite residual", transform=ax.transAxes, ha="center")
    if not np.isfinite(ax.dataLim.intervaly).all():
        ax.set_ylim(1e-16, 1, auto=None)
    ax.set(xlabel="step", ylabel="residual")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(alpha=0.3)
    if any(label for label, _ in runs):
        ax.legend()
    return ax


def _runs(given: object) -> list[tuple[str, np.ndarray]]:
    """A label and the residuals without padding, for each lane of each solution."""
    if isinstance(given, Mapping):
        named = [(str(name), solution) for name, solution in given.items()]
    else:
        named = [
            ("", one) for one in (given if isinstance(given, Sequence) else [given])
        ]
    runs = []
    for name, solution in named:
        if not isinstance(solution, Solution):
            raise TypeError(
                "`solution` must be a Solution, or a list or dictionary of them, got "
                f"{type(solution).__name__}."
            )
        if solution.history is None:
            raise ValueError("`solution` has no history: solve with `history=True`.")
        residuals, steps = (
            np.asarray(solution.history.residual),
            np.asarray(solution.steps),
        )
        for lane in np.ndindex(steps.shape):
            status = solution.status[lane].name
            words = [name, *map(str, lane)] if name else []
            words += [] if status == "solved" else [f"({status})" if name else status]
            runs.append((" ".join(words), residuals[lane][: steps[lane] + 1]))
    return runs
