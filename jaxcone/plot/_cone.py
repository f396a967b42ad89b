"""A three-dimensional cone, with points and their projections."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.typing import ColorType
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from .._cones.base import AbstractCone, as_points
from .._cones.nonsymmetric import AbstractNonsymmetricCone
from ._axes import as_axes
from ._section import section


def cone(
    cone: AbstractCone,
    point: Float[ArrayLike, "*batch 3"] | None = None,
    ax: Axes | None = None,
    *,
    color: ColorType | None = None,
    label: str | None = None,
) -> Axes:
    """Draw a cone of dimension 3, and join a point to its projection.

    The first coordinate points up, or the last for an exponential or a power cone. All
    three have the same scale.

    Args:
        cone: Any cone of dimension 3 that has an interior and holds no line.
        point: A point, or several along leading axes.
        ax: Axes made with `projection="3d"`. Further calls add cones.
        color: The cone's colour, by default the next of matplotlib's cycle.
        label: Its name in the legend.

    Example:
        >>> ax = jc.plot.cone(jc.Lorentz(3), jnp.array([0.0, 3.0, 4.0]))
        >>> ax.get_legend_handles_labels()[1]
        ['point', 'projection']
    """
    rim = section(cone).rim
    points = as_points("point", np.zeros((0, 3)) if point is None else point, cone)
    points = np.asarray(points).reshape(-1, 3)
    if not np.isfinite(points).all():
        raise ValueError("`point` must be finite, got NaN or infinite entries.")
    nearest = np.asarray(cone.project(points)) if len(points) else points
    reach = np.linalg.norm(points, axis=1).max(initial=0) or 1
    rim = 1.2 * reach * rim / np.linalg.norm(rim, axis=1).min()
    order = [0, 1, 2] if isinstance(cone, AbstractNonsymmetricCone) else [1, 2, 0]
    rim, points, nearest = (x[:, order] for x in (rim, points, nearest))

    space: Any = as_axes(ax, "3d")
    (edge,) = space.plot(*rim.T, linewidth=1.2, color=color, label=label)
    coarse = rim[::4]
    faces = np.stack([0 * coarse[1:], coarse[:-1], coarse[1:]], axis=1)
    space.add_collection3d(
        Poly3DCollection(faces, facecolor=edge.get_color(), alpha=0.2, linewidth=0)
    )
    for ray in rim[:-1:28]:
        spoke = np.stack([0 * ray, ray], axis=1)
        space.plot(*spoke, color=edge.get_color(), alpha=0.3, linewidth=0.5)
    for pair in np.stack([points, nearest], axis=2):
        space.plot(*pair, "--", color="0.3", linewidth=1)
    if len(points):
        first = "point" not in space.get_legend_handles_labels()[1]
        marks = (points, "point", "0.2"), (nearest, "projection", "C3")
        for places, name, colour in marks:
            space.plot(*places.T, "o", color=colour, label=name if first else None)
    if len(points) or label:
        space.legend(loc="upper left", frameon=False, fontsize="small")
    for axis, index in zip((space.xaxis, space.yaxis, space.zaxis), order, strict=True):
        axis.set_label_text(f"$x_{index}$")
        axis.labelpad = -6
    space.tick_params(labelsize="small", pad=-2)
    space.locator_params(nbins=4, steps=[1, 2, 5, 10])
    space.view_init(elev=18)
    space.set_box_aspect((4, 4, 3.4), zoom=0.85)  # leaves room for the labels
    space.set_aspect("equal", adjustable="datalim")
    return space
