"""The axes to draw on."""

from matplotlib.axes import Axes


def as_axes(ax: Axes | None, projection: str | None = None) -> Axes:
    """The caller's axes, checked, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot  # late, so that given axes need no backend

        return pyplot.figure(layout="constrained").add_subplot(projection=projection)
    if not isinstance(ax, Axes):
        raise TypeError(f"`ax` must be matplotlib axes, got {type(ax).__name__}.")
    if projection not in (None, ax.name):
        raise ValueError(f"`ax` must be made with projection={projection!r}.")
    return ax
