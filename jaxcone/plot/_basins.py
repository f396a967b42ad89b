"""Which eigenvalue a method reaches from each start in a three-dimensional cone."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch, Polygon
from matplotlib.path import Path
from scipy.ndimage import binary_dilation

from .._arrays import as_count
from .._backend.tracing import jit
from .._eigen import Eigenproblem
from .._problem.base import AbstractMethod
from .._problem.functions import with_current_operators
from .._problem.matrices import dtype_of
from .._solve import solve
from ._axes import as_axes
from ._section import section

_CHUNK = 1024
_COLOURS = (
    *("#2f6fb5", "#f2a33c", "#2aa198", "#d9534f", "#7d5fc2"),
    *("#8fbf3f", "#e583b5", "#5cc4e8", "#a9744f", "#8a94a3"),
)
_LISTED = len(_COLOURS)
_UNSOLVED = (0.15, 0.15, 0.15)


def basins(
    problem: Eigenproblem,
    method: AbstractMethod | None = None,
    ax: Axes | None = None,
    *,
    resolution: int = 200,
    max_steps: int = 50,
) -> Axes:
    """Colour each start in a cross-section of the cone by the eigenvalue it leads to.

    Each pixel is one `solve` from the unit vector in its direction. A darker shade
    means more steps, and black a run that did not end as `solved`. Dots mark the
    eigenvectors. For a Lorentz cone the picture is the disc `(1, x[1], x[2])`.

    Args:
        problem: An eigenproblem of order 3, on a cone with an interior and no line.
        method: The method whose basins are drawn. None picks the default.
        ax: The axes to draw on.
        resolution: The number of pixels along each side.
        max_steps: The limit on steps for each start.

    Example:
        >>> problem = jc.Eigenproblem(jnp.diag(jnp.array([5.0, 1, 3])), jc.Lorentz(3))
        >>> ax = jc.plot.basins(problem, jc.NormalEquation(), resolution=40)
        >>> ax.images[0].get_array().shape
        (40, 40, 3)
    """
    if not isinstance(problem, Eigenproblem):
        raise TypeError(
            f"`problem` must be an Eigenproblem, got {type(problem).__name__}."
        )
    resolution = as_count("resolution", resolution, least=2)
    axis, plane, rim = section(problem.cone)
    outline = rim @ plane.T
    low, high = outline.min(axis=0), outline.max(axis=0)
    ticks = np.linspace(low, high, 2 * resolution + 1)[1::2]
    grid = np.stack(np.meshgrid(*ticks.T), axis=-1)
    # A ring of pixels beyond the outline lets the clipped edge be smooth.
    inside = Path(outline).contains_points(grid.reshape(-1, 2)).reshape(grid.shape[:2])
    inside = np.asarray(binary_dilation(inside, np.ones((3, 3))), bool)
    starts = grid[inside] @ plane + axis
    starts /= np.linalg.norm(starts, axis=1, keepdims=True)
    values, vectors, steps = _solve_all(problem, method, starts, max_steps)

    # A double eigenvalue is found only to the square root of the tolerance.
    size = max(float(np.divide(*problem._sizes())), np.nanmax(abs(values), initial=0))
    gap = size * min(np.finfo(values.dtype).eps ** 0.25, 2e-3)
    values = np.where(abs(values) < gap / 100, 0, values)
    basin = _group(values, gap)
    firsts = [np.argmax(basin == i) for i in range(basin.max() + 1)]
    palette = _palette(len(firsts))
    pixels = np.ones((resolution, resolution, 3))
    pixels[inside] = _shaded(palette[basin], steps, basin >= 0)

    ax = as_axes(ax)
    image = ax.imshow(
        pixels,
        origin="lower",
        extent=(low[0], high[0], low[1], high[1]),
    )
    border = ax.add_patch(Polygon(outline, fill=False, color="0.15", linewidth=1))
    image.set_clip_path(border)
    if len(firsts) <= _LISTED:
        for i, colour in enumerate(palette[:-1]):
            found = vectors[basin == i]
            places = np.unique(
                (found @ plane.T / (found @ axis)[:, None]).round(2), axis=0
            )
            # A whole face of eigenvectors would hide the picture.
            if len(places) <= _LISTED:
                ax.plot(*places.T, "o", color=colour, mec="white", mew=1.5, ms=8)
    _legend(ax, values[firsts], palette, unsolved=bool((basin < 0).any()))
    margin = 0.04 * (high - low)
    ax.set_xlim(low[0] - margin[0], high[0] + margin[0])
    ax.set_ylim(low[1] - margin[1], high[1] + margin[1])
    ax.set_axis_off()
    return ax


def _solve_all(
    problem: Eigenproblem,
    method: AbstractMethod | None,
    starts: Float[np.ndarray, "pixels 3"],
    max_steps: int,
) -> list[np.ndarray]:
    """Eigenvalues, eigenvectors and steps, in chunks: one program fits any resolution."""
    problem = with_current_operators(problem)
    if isinstance(method, AbstractMethod):
        method = method._current(problem, lambda: dtype_of(problem.A))
    chunks = np.resize(starts, (-(-len(starts) // _CHUNK), _CHUNK, 3))
    results = [
        _solve_chunk(problem, method, chunk, max_steps)
        for chunk in chunks.astype(dtype_of(problem.A))
    ]
    return [
        np.concatenate(parts)[: len(starts)] for parts in zip(*results, strict=True)
    ]


@jit
def _solve_chunk(
    problem: Eigenproblem,
    method: AbstractMethod | None,
    starts: Float[np.ndarray, "chunk 3"],
    max_steps: int,
) -> tuple[Array, Array, Array]:
    found = jax.vmap(lambda x: solve(problem, method, start=x, max_steps=max_steps))(
        starts
    )
    return jnp.where(found.success, found.value, jnp.nan), found.x, found.steps


def _group(
    values: Float[np.ndarray, " pixels"], gap: float
) -> Int[np.ndarray, " pixels"]:
    """Number the runs of values within `gap` of each other, ascending; NaN gets -1."""
    ordered = np.sort(values[np.isfinite(values)])
    cuts = ordered[1:][np.diff(ordered) > gap]
    return np.where(np.isfinite(values), np.searchsorted(cuts, values, "right"), -1)


def _palette(count: int) -> Float[np.ndarray, "colours 3"]:
    """A colour for each basin, and last the one for no solution."""
    if count <= _LISTED:
        colours = to_rgba_array(_COLOURS)[:count]
    else:
        colours = colormaps["viridis"](np.linspace(0.15, 1, count))
    return np.vstack([colours[:, :3], _UNSOLVED])


def _shaded(colours: np.ndarray, steps: np.ndarray, solved: np.ndarray) -> np.ndarray:
    """Paler below the median number of steps, and darker above it."""
    typical = np.median(steps[solved]) if solved.any() else 0
    speed = np.log((1 + typical) / (1 + steps))
    shade = np.where(solved, 0.6 * np.tanh(1.2 * speed), 0)[:, None]
    return colours + shade * np.where(shade > 0, 1 - colours, colours)


def _legend(ax: Axes, values: np.ndarray, palette: np.ndarray, unsolved: bool) -> None:
    """Every eigenvalue or, as from an interval of them, an even sample."""
    listed = (
        np.linspace(0, len(values) - 1, min(len(values), _LISTED)).round().astype(int)
    )
    keys = [
        Patch(color=tuple(palette[i]), label=rf"$\lambda$ = {values[i]:.4g}")
        for i in listed
    ]
    keys += [Patch(color=_UNSOLVED, label="not solved")] if unsolved else []
    ax.legend(handles=keys, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
