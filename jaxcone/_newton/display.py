"""Results as small tables: in HTML for notebooks, and the iteration log as text."""

import html
from collections.abc import Iterable, Sequence


def iteration_log(residuals: Iterable[float], kinds: Iterable[str]) -> str:
    """A line for the start and for each step, under a header."""
    rows = [("step", "residual", "kind")]
    for step, (residual, kind) in enumerate(zip(residuals, kinds, strict=True)):
        rows.append((str(step), f"{residual:.2e}", kind))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def html_table(
    rows: Iterable[Sequence[str]], header: Sequence[str] | None = None
) -> str:
    """A table of text under a header; without one, the first column labels the rows."""

    def line(cells: Sequence[str], headings: int) -> str:
        tags = ["th" if index < headings else "td" for index in range(len(cells))]
        return "".join(
            f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>'
            for tag, cell in zip(tags, cells, strict=True)
        )

    lines = [line(header, len(header))] if header else []
    lines += [line(row, 0 if header else 1) for row in rows]
    return "<table>" + "".join(f"<tr>{text}</tr>" for text in lines) + "</table>"
