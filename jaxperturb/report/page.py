"""The self-contained HTML report. Every text passes through `escape` on its way in."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape

import numpy as np

from . import summary
from .findings import Findings

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #222; background: #fff; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
img { width: 100% }
table { margin-bottom: 1em; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #eee }
th:first-child, td:first-child { text-align: left }
.verdict { background: #eef4fa; border-left: 4px solid #0072B2; padding: .6rem 1rem .6rem 2rem }
.warning { background: #fff4e5; border-left: 4px solid #D55E00; padding: .6rem 1rem .6rem 2rem }
"""
_MOST_PAIRS = 10


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"


def _list(items: Sequence[str], kind: str = "plain") -> str:
    return f'<ul class="{kind}">{"".join(_tag("li", item) for item in items)}</ul>' if items else ""


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(cell: str, values: Sequence[object]) -> str:
        texts = (f"{v:.2f}" if isinstance(v, float) else str(v) for v in values)
        return f"<tr>{''.join(_tag(cell, text) for text in texts)}</tr>"

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"


def _skill_table(analysis: Findings) -> str:
    skill = analysis.skill
    rows = zip(skill.species, np.asarray(skill.r2), np.asarray(skill.r2_persistence), strict=True)
    return _table(["Species", "R² of the fit", "R² of repeating the last value"], rows)


def _share_table(analysis: Findings) -> str:
    result = analysis.sensitivity
    shares, ranks = np.nanmean(np.asarray(result.share), 0), np.nanmean(np.asarray(result.rank), 0)
    rows = ((result.species[i], f"{shares[i]:.0%}", ranks[i]) for i in np.argsort(-shares))
    return _table(["Species", "Mean share", "Mean rank"], rows)


def _correlation_table(analysis: Findings) -> str:
    names, matrices = analysis.sensitivity.species, np.asarray(analysis.sensitivity.correlation)
    first, second = np.triu_indices(len(names), 1)
    pairs = matrices[np.isfinite(matrices).all((1, 2))][:, first, second]
    if not pairs.size:
        return ""
    strongest = np.argsort(-np.abs(pairs).mean(0))[:_MOST_PAIRS]
    rows = (
        (f"{names[first[i]]} and {names[second[i]]}", *np.quantile(pairs[:, i], [0.5, 0.05, 0.95]))
        for i in strongest
    )
    return _table(
        ["Most strongly linked responses", "Median correlation", "5% of times below", "5% above"],
        rows,
    )


def render(analysis: Findings, figures: Mapping[str, bytes]) -> str:
    def image(name: str, description: str) -> str:
        if name not in figures:
            return ""
        encoded = base64.b64encode(figures[name]).decode()
        return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'

    def unless_trusted(*names: str) -> str:
        claims = analysis.verdict.claims()
        failed = [name for name in names if claims[name].grade == "unreliable"]
        lines = [
            f"The {name} is unreliable, so do not read it from what follows." for name in failed
        ]
        return _list(lines, "warning")

    title = f"Response to perturbations: {analysis.provenance['input']['name']}"
    body = [
        _tag("h1", title),
        _list(summary.verdict_lines(analysis), "verdict"),
        _list(summary.findings(analysis)),
        _list(summary.cautions(analysis), "warning"),
        _tag("h2", "The data"),
        _list([f"{len(analysis.series)} rows.", *analysis.series.notes]),
        image("series", "Abundances through time"),
        _tag("h2", "How good is the fit?"),
        _tag("p", " ".join([*analysis.choices, summary.fit_quality(analysis)])),
        _skill_table(analysis),
        image("tuning", "Forecast error against θ"),
        _tag("h2", "When is the community fragile?"),
        unless_trusted("timing", "level"),
        _tag(
            "p",
            "Above zero, a small pulse at that time grows; below zero it fades. The line is a "
            "typical pulse, and the grey band runs from the most harmless direction to the worst.",
        ),
        image("rates", "Growth rates through time"),
        _tag("h2", "Who is sensitive, and when?"),
        unless_trusted("ranking"),
        _tag(
            "p", "After a pulse that hits all species alike, this is where the disturbance ends up."
        ),
        image("shares", "Each species' share of the response"),
        _share_table(analysis),
        _tag("h2", "Do species respond together?"),
        _tag(
            "p",
            "The community's response is the sum of the species' own responses and a part due to "
            "their correlations. The further that part is below zero, the more they move in step.",
        ),
        image("volume", "The split of the community's response"),
        _correlation_table(analysis),
        _tag("h2", "Caveats"),
        _list(summary.caveats(analysis)),
    ]
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{_tag('title', title)}<style>{_STYLE}</style></head><body>\n"
        + "\n".join(body)
        + "\n</body></html>\n"
    )
