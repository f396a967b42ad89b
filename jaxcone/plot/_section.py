"""The cross-section of a three-dimensional cone, found from its projection alone."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._cones.base import AbstractCone, as_cone

_SIDE = 9


class Section(NamedTuple):
    """Where the plane `<axis, x> = 1` cuts a cone."""

    axis: Float[np.ndarray, "3"]
    """A unit vector interior to both the cone and its dual."""
    plane: Float[np.ndarray, "2 3"]
    """Orthonormal directions in the plane."""
    rim: Float[np.ndarray, "points 3"]
    """The boundary, as a closed curve."""


def section(cone: AbstractCone) -> Section:
    """The bounded cross-section of a cone that is pointed and has an interior."""
    if as_cone("cone", cone).dim != 3:
        raise ValueError(f"`cone` must have dimension 3, but {cone} has {cone.dim}.")
    # Over points symmetric about 0, Moreau's decomposition makes the mean projection
    # the same for the cone and for its dual, so it lies in both.
    grid = np.indices(3 * [_SIDE]).reshape(3, -1).T - (_SIDE - 1) / 2
    axis = np.asarray(cone.project(grid), float).mean(axis=0)
    if (length := np.linalg.norm(axis)) > 1e-6:
        axis /= length
        first = np.eye(3)[np.argmin(np.abs(axis).round(4))]
        first -= (first @ axis) * axis
        plane = np.stack([first, np.cross(axis, first)]) / np.linalg.norm(first)
        # Each boundary ray, plus a multiple of a normal there, is orthogonal to the axis.
        angles = np.linspace(0, 2 * np.pi, len(grid))
        circle = np.stack([np.cos(angles), np.sin(angles)], axis=1) @ plane
        rays = np.asarray(cone.project(circle), float)
        heights = rays @ axis
        if heights.min() > 1e-6:
            return Section(axis, plane, rays / heights[:, None])
    raise ValueError(f"`cone` must have an interior and hold no line, got {cone}.")
