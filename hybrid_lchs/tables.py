"""Summaries, as text for a terminal and as HTML for a notebook."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from html import escape
from itertools import zip_longest
from typing import NamedTuple


class Table(NamedTuple):
    title: str
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()


class Tabulated(ABC):
    """An object that prints as a table."""

    @abstractmethod
    def _table(self) -> Table: ...

    def __repr__(self) -> str:
        title, rows, notes = self._table()
        widths = [max(map(len, column)) for column in zip_longest(*rows, fillvalue="")]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([title, *lines, *(f"Note: {note}" for note in notes)])

    def _repr_html_(self) -> str:
        title, rows, notes = self._table()
        cell = '<td style="text-align:left;white-space:pre">{}</td>'
        body = "".join(f"<tr>{''.join(cell.format(escape(c)) for c in row)}</tr>" for row in rows)
        footer = "".join(f"<p><b>Note:</b> {escape(note)}</p>" for note in notes)
        return f"<table><caption><b>{escape(title)}</b></caption>{body}</table>{footer}"
