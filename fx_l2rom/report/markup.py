"""The page's HTML. Every function takes plain text, and escapes it."""

from __future__ import annotations

from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files


def heading(text: str) -> str:
    """Return the heading of a section."""
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    """Return a paragraph."""
    return f"<p>{escape(text)}</p>"


def note(text: str) -> str:
    """Return a paragraph in small print."""
    return f'<p class="note">{escape(text)}</p>'


def image(png: bytes, description: str, caption: str) -> str:
    """Return a figure that holds its own pixels."""
    source = f"data:image/png;base64,{b64encode(png).decode()}"
    return (
        f'<figure><img alt="{escape(description)}" src="{source}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def highlights(values: Mapping[str, str]) -> str:
    """Return a row of large numbers, each above its meaning."""
    items = (f"<li><b>{escape(value)}</b>{escape(label)}</li>" for label, value in values.items())
    return f'<ul class="highlights">{"".join(items)}</ul>'


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table whose rows start with a name and go on with numbers."""
    head = "".join(f"<th>{escape(text)}</th>" for text in header)
    return f'<div class="numbers"><table><tr>{head}</tr>\n{_rows(rows)}</table></div>'


def facts(groups: Mapping[str, Mapping[str, str]]) -> str:
    """Return titled lists of named values, side by side."""
    parts = (
        f"<section><h3>{escape(title)}</h3><table>{_rows(values.items())}</table></section>"
        for title, values in groups.items()
    )
    return f'<div class="facts">{"".join(parts)}</div>'


def _rows(rows: Iterable[Sequence[str]]) -> str:
    cells = ("".join(f"<td>{escape(text)}</td>" for text in row) for row in rows)
    return "\n".join(f"<tr>{row}</tr>" for row in cells)


def page(title: str, subtitle: str, parts: Iterable[str]) -> bytes:
    """Return the file around `parts`, which the functions above made."""
    style = files("fx_l2rom.report").joinpath("page.css").read_text(encoding="utf-8")
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)} · fx_l2rom</title>\n<style>\n{style}</style>\n</head>\n<body>",
        f"<header><h1>{escape(title)}</h1>{paragraph(subtitle)}</header>",
        *parts,
        "</body>\n</html>\n",
    ]
    # A file name need not be valid Unicode.
    return "\n".join(lines).encode(errors="replace")
