"""The pieces of the HTML report. Every text passes through `escape` on its way in."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

from .figures import Picture

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 1.5rem auto; padding: 0 1rem;
       color: #222; background: #fff; overflow-wrap: break-word }
h1 { font-size: 1.6rem; line-height: 1.25; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd; font-size: 1.3rem }
ul { padding-left: 1.3rem }
img { display: block; width: 100% }
summary { margin: .6rem 0; cursor: pointer; color: #005a8c }
.grid { display: grid; gap: .5rem 1.5rem; align-items: start;
        grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)) }
.table { overflow-x: auto; margin: 1em 0 }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .5rem; text-align: right; border-bottom: 1px solid #eee }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere; min-width: 5rem }
.verdict { display: grid; gap: .6rem; grid-template-columns: repeat(auto-fit, minmax(16rem, 1fr)) }
.verdict div { padding: .6rem .9rem; border-left: 5px solid; font-size: .9rem }
.verdict strong { display: block; font-size: 1.25rem }
.verdict .reliable { background: #e7f5f0; border-color: #009E73 }
.verdict .rough { background: #fdf5e3; border-color: #E69F00 }
.verdict .unreliable { background: #fbece3; border-color: #D55E00 }
.warning { background: #fff4e5; border-left: 4px solid #D55E00; padding: .6rem 1rem .6rem 2rem }
@media (max-width: 40rem) { h1 { font-size: 1.3rem } table { font-size: .75rem }
                            th, td { padding: .2rem .3rem } }
"""
_OPEN_ROWS = 10


def tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"


def box(kind: str, parts: Iterable[str]) -> str:
    return f'<div class="{kind}">{"".join(parts)}</div>'


def folded(title: str, parts: Iterable[str]) -> str:
    return f"<details>{tag('summary', title)}{''.join(parts)}</details>"


def bullets(items: Sequence[str], kind: str = "plain") -> str:
    return f'<ul class="{kind}">{"".join(tag("li", item) for item in items)}</ul>' if items else ""


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """After the first few, rows are folded away."""

    def line(cell: str, values: Sequence[object]) -> str:
        texts = (f"{v:.2f}" if isinstance(v, float) else str(v) for v in values)
        return f"<tr>{''.join(tag(cell, text) for text in texts)}</tr>"

    def whole(lines: list[str]) -> str:
        return box("table", ["<table>", line("th", header), *lines, "</table>"]) if lines else ""

    lines = [line("td", row) for row in rows]
    first, rest = lines[:_OPEN_ROWS], lines[_OPEN_ROWS:]
    return f"<div>{whole(first)}{folded(f'{len(rest)} more', [whole(rest)]) if rest else ''}</div>"


def image(picture: Picture | None, description: str) -> str:
    def address(png: bytes) -> str:
        return f"data:image/png;base64,{base64.b64encode(png).decode()}"

    if picture is None:
        return ""
    narrow = picture.for_phones
    source = f'<source media="(max-width: 40rem)" srcset="{address(narrow)}">' if narrow else ""
    return (
        f'<picture>{source}<img alt="{escape(description)}" src="{address(picture.png)}"></picture>'
    )


def document(title: str, body: Iterable[str]) -> str:
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{tag('title', title)}<style>{_STYLE}</style></head><body>\n"
        + "\n".join([tag("h1", title), *body])
        + "\n</body></html>\n"
    )
