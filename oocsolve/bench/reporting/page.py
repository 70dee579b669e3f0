"""Build a self-contained HTML page that has no scripts."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Iterable
from typing import TYPE_CHECKING

from oocsolve.bench.reporting.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 68rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; margin-bottom: .3rem; }
h2 { font-size: 1.15rem; margin: 2.2rem 0 .4rem; }
p { margin: .4rem 0; }
img { max-width: 100%; display: block; margin: .6rem 0; }
code { font: 1rem ui-monospace, monospace; }
.verdict { background: #eaf5ee; border-left: 4px solid #1b7f4b; padding: .5rem 1rem; margin: 1.2rem 0; }
.verdict.none { background: #fdf3e4; border-color: #b26a00; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .6rem; text-align: right; white-space: nowrap; border-bottom: 1px solid #e2e6ec; }
thead th { border-bottom: 2px solid #1c2430; }
th:first-child, td:first-child { text-align: left; white-space: pre; }
tbody th { background: #f2f4f7; }
td.reason, .words td, .words th { text-align: left; white-space: normal; }
tr.best { background: #eaf5ee; font-weight: 600; }
tr.short, .quiet { color: #66707e; }
"""


def escape(text: str) -> str:
    return html.escape(printable(text))


def paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>'


def image(figure: Figure, description: str) -> str:
    """Embed a figure as an <img> element. Inline SVG is avoided, since the ids of several drawings would collide."""
    drawing = io.BytesIO()
    figure.savefig(drawing, format="svg")
    data = base64.b64encode(drawing.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">'


def page(title: str, parts: Iterable[str]) -> str:
    """Assemble the document. `title` is plain text, which is escaped here, and `parts` are HTML."""
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
            f"<h1>{escape(title)}</h1>",
            *parts,
            "</body>\n</html>\n",
        ]
    )
