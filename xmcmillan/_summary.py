"""A result as a few lines of text, or as a table in a notebook."""

from abc import ABC, abstractmethod
from html import escape
from textwrap import fill

Rows = list[tuple[str, str]]


class Summarised(ABC):
    @abstractmethod
    def _summary(self) -> tuple[str, Rows]:
        """A headline, and rows of a name and a text. An indented name belongs to the one above."""

    def __repr__(self) -> str:
        head, rows = self._summary()
        lines = (fill(f"  {name:14}{text}", 100, subsequent_indent=" " * 16) for name, text in rows)
        return "\n".join([head, *lines])

    def _repr_html_(self) -> str:
        head, rows = self._summary()
        left = 'style="text-align: left; vertical-align: top; white-space: {}"'
        body = "".join(
            f"<tr><th {left.format('pre')}>{escape(name)}</th>"
            f"<td {left.format('pre-wrap')}>{escape(text)}</td></tr>"
            for name, text in rows
        )
        return f"<p><b>{escape(head)}</b></p><table>{body}</table>"
