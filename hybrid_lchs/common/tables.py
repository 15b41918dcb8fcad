"""Summaries, as text for a terminal and as HTML for a notebook."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from html import escape
from itertools import zip_longest
from typing import NamedTuple

_CELL = '<td style="text-align:left;white-space:pre">{}</td>'


class Table(NamedTuple):
    """A title, rows of cells, and notes to print below them."""

    title: str
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        """Return the table as text with aligned columns."""
        rows = [list(map(_on_one_line, row)) for row in self.rows]
        widths = [max(map(len, column)) for column in zip_longest(*rows, fillvalue="")]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([self.title, *lines, *(f"Note: {note}" for note in self.notes)])

    def html(self) -> str:
        """Return the table as HTML."""
        rows = ("".join(_CELL.format(escape(cell)) for cell in row) for row in self.rows)
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        footer = "".join(f"<p><b>Note:</b> {escape(note)}</p>" for note in self.notes)
        return f"<table><caption><b>{escape(self.title)}</b></caption>{body}</table>{footer}"


class Tabulated(ABC):
    """An object that prints as a table."""

    @abstractmethod
    def _table(self) -> Table: ...

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def _on_one_line(cell: str) -> str:
    """Write line breaks, tabs and a terminal's control characters as Python's escapes."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in cell)
