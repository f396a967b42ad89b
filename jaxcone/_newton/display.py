"""Results as small HTML tables, for notebooks."""

import html
from collections.abc import Iterable, Sequence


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
