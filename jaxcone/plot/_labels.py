"""Values written above their stems, moved apart where they would touch."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from scipy.optimize import isotonic_regression

_TAG = "eigenvalue label"
_LEADING = 1.25
"""The distance between neighbouring labels, in font sizes."""
_LEADER = {"arrowstyle": "-", "linewidth": 0.5, "relpos": (0.5, 0), "shrinkA": 3}

Stem = tuple[float, float, Any]
"""A value, the height of its stem and a colour."""


def label_values(ax: Axes, stems: list[Stem]) -> None:
    """Label these stems, and lay out the labels that the axes already have with them."""
    for old in [text for text in ax.texts if text.get_gid() == _TAG]:
        stems = [*stems, (*old.xy, old.get_color())]  # pyright: ignore[reportAttributeAccessIssue]
        old.remove()
    if not stems:
        return
    stems = sorted(stems, key=lambda stem: stem[0])
    values, heights = (np.array([stem[i] for stem in stems], float) for i in (0, 1))
    size = FontProperties(size="small").get_size_in_points() * ax.figure.dpi / 72
    (left, right), top = sorted(ax.get_xlim()), ax.get_ylim()[1]
    gap = (right - left) * min(_LEADING * size / ax.bbox.width, 1 / (len(stems) + 1))
    places = _apart(values, gap, left + gap / 2, right - gap / 2)
    for (value, height, colour), place, text in zip(
        stems, places, _texts(values), strict=True
    ):
        moved = abs(place - value) > gap / 4
        # The label clears every stem that it, or the line to it, passes.
        passed = (
            np.abs(values - (value + place) / 2) <= abs(place - value) / 2 + gap / 2
        )
        foot = heights[passed].max() + top * (0.06 if moved else 0.03)
        far = moved or foot > height + top / 10
        ax.annotate(
            text,
            (value, height),
            xytext=(place, foot),
            arrowprops=_LEADER | {"color": colour} if far else None,
            color=colour,
            ha="center",
            va="bottom",
            rotation=90,
            fontsize="small",
            gid=_TAG,
        )


def _apart(values: np.ndarray, gap: float, low: float, high: float) -> np.ndarray:
    """The places in [low, high] nearest to the sorted values that are `gap` apart."""
    steps = gap * np.arange(len(values))
    return np.clip(isotonic_regression(values - steps).x, low, high - steps[-1]) + steps


def _texts(values: np.ndarray) -> list[str]:
    """Each value to four digits, or to as many of ten as tell it from the others."""

    def text(value: float) -> str:
        others = [other for other in values if f"{other:.10g}" != f"{value:.10g}"]
        for digits in range(4, 10):
            if all(f"{other:.{digits}g}" != f"{value:.{digits}g}" for other in others):
                return f"{value:.{digits}g}"
        return f"{value:.10g}"

    return list(map(text, values))
