"""Figures of what `search`, `spectrum` and `solve` return."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from .._eigen import Spectrum
from .._newton.solution import Solution
from ._axes import as_axes
from ._labels import label_values

_LABELLED = 20
_HEADROOM = 1.6
_MARKERS = "osD^v"
_STEMS = "spectrum"
"""The gid by which a later call finds the spectra that the axes already have."""


def spectrum(
    found: Spectrum,
    ax: Axes | None = None,
    *,
    color: ColorType | None = None,
    label: str | None = None,
) -> Axes:
    """Draw each eigenvalue as a stem, and each interval of eigenvalues as a band.

    A stem's height is the number of starts that found it, if any start did. Its head
    is filled if the eigenvector is interior to the cone, and hollow otherwise.

    Args:
        found: One result of `search` or `spectrum`.
        ax: The axes to draw on. Further calls add spectra, with other heads.
        color: Its colour, by default the next of matplotlib's cycle.
        label: Its name in the legend.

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
    wide, earlier = high > low, [c for c in ax.collections if c.get_gid() == _STEMS]
    color = f"C{len(earlier)}" if color is None else color
    # Without counts, each spectrum is lower than the last, so that shared values show.
    heights = hits if hits.any() else np.full(count, 0.7 ** len(earlier))
    top = max(_HEADROOM * heights.max(initial=1), ax.get_ylim()[1] if earlier else 0)
    for ends in zip(low[wide], high[wide], strict=True):
        ax.axvspan(*ends, 0, 1 / _HEADROOM, color=color, alpha=0.3, label="interval")
    # An interval has no stem unless there is a count to show.
    stems = ~wide | (hits > 0)
    middle = low + (high - low) / 2
    line = {"color": color, "linewidth": 1, "label": label, "gid": _STEMS}
    ax.vlines(middle[stems], 0, heights[stems], **line)
    marker = _MARKERS[len(earlier) % len(_MARKERS)]
    kinds = (interior, "interior", color), (~interior, "boundary", ax.get_facecolor())
    for kind, name, fill in kinds:
        if (heads := kind & stems).any():
            style = {"color": color, "markerfacecolor": fill, "clip_on": False}
            ax.plot(middle[heads], heights[heads], marker, label=name, **style)

    ax.set_xlabel(r"eigenvalue $\lambda$")
    title = _title(int((~wide).sum()), int(wide.sum()), bool(found.complete))
    ax.set_title(f"{len(earlier) + 1} spectra" if earlier else title)
    ax.set_ylim(0, top)
    if hits.any():
        ax.set_ylabel("starts that found it")
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    elif not ax.get_ylabel():
        ax.set_yticks([])
    drawn = bool(ax.lines or ax.patches)
    ax.tick_params(bottom=drawn, labelbottom=drawn)
    labelled = ~wide & (count <= _LABELLED)
    pairs = zip(middle[labelled], heights[labelled], strict=True)
    label_values(ax, [(value, height, color) for value, height in pairs])
    _legend(ax, overlaid=bool(earlier))
    return ax


def _legend(ax: Axes, overlaid: bool) -> None:
    """Each name once. The kinds of mark are grey if they stand for several spectra."""
    handles, names = ax.get_legend_handles_labels()
    keys = dict(zip(names, handles, strict=True))
    if overlaid and keys.pop("interval", None):
        keys["interval"] = Patch(color="0.4", alpha=0.3)
    for name, fill in ("interior", "0.4"), ("boundary", ax.get_facecolor()):
        if overlaid and keys.pop(name, None):
            keys[name] = Line2D([], [], color="0.4", marker="o", ls="", mfc=fill)
    if keys:
        style = {"frameon": False, "fontsize": "small", "columnspacing": 1}
        ax.legend(keys.values(), keys, loc="upper center", ncols=3, **style)


def _title(points: int, intervals: int, complete: bool) -> str:
    counts = (points, "eigenvalue"), (intervals, "interval")
    listed = " and ".join(f"{n} {name}{'s' * (n > 1)}" for n, name in counts if n)
    listed = listed or "no eigenvalues"
    return (
        f"Complete spectrum: {listed}" if complete else f"{listed} found".capitalize()
    )


def history(
    solution: Solution | Sequence[Solution] | Mapping[str, Solution],
    ax: Axes | None = None,
    *,
    color: ColorType | None = None,
    label: str | None = None,
) -> Axes:
    """Draw the residual after each step, on a logarithmic scale.

    A residual of exactly zero is drawn as a triangle at the foot of the axes. The
    legend gives the status of each run that did not end as `solved`.

    Args:
        solution: A result of `solve(..., history=True)`, a batch or a list of them, or
            a dictionary from labels to them.
        ax: The axes to draw on. Further calls add curves.
        color: One colour for all these curves. By default each has its own.
        label: Their name in the legend, before any key of a dictionary.

    Example:
        >>> problem = jc.Eigenproblem(jnp.diag(jnp.array([5.0, 1, 3])), jc.Lorentz(3))
        >>> jc.plot.history({"default": jc.solve(problem, history=True)}).get_yscale()
        'log'
    """
    runs = _runs(solution, label, lanes=color is None)
    ax = as_axes(ax)
    ax.set_yscale("log")
    listed = set()
    for name, residuals in runs:
        steps = np.arange(len(residuals))
        shown = np.where(np.isfinite(residuals) & (residuals > 0), residuals, np.nan)
        marker = "o" if len(steps) <= 60 else ""
        # Curves of one colour and one name share an entry in the legend.
        style = {
            "color": color,
            "label": "" if color is not None and name in listed else name,
        }
        listed.add(name)
        (line,) = ax.plot(steps, shown, marker=marker, markersize=3.5, **style)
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
    if any(listed):
        ax.legend()
    return ax


def _runs(
    given: object, label: str | None, lanes: bool
) -> list[tuple[str, np.ndarray]]:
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
            words = [str(word) for word in (label, name) if word]
            words += map(str, lane) if words and lanes else []
            words += [] if status == "solved" else [f"({status})" if words else status]
            runs.append((" ".join(words), residuals[lane][: steps[lane] + 1]))
    return runs
