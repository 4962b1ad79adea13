"""The self-contained HTML report: the verdict and the answer first, and then the evidence."""

from collections.abc import Mapping
from html import escape

import numpy as np

from . import focus, summary
from .figures import Picture
from .findings import Findings
from .markup import box, bullets, document, folded, image, table, tag

Figures = Mapping[str, Picture]
_MOST_PAIRS, _MOST_LINKS = 10, 100


def _unless_trusted(analysis: Findings, *claims: str) -> str:
    failed = [name for name in claims if not focus.is_stated(analysis, name)]
    lines = [f"The {name} is unreliable, so do not read it from what follows." for name in failed]
    return bullets(lines, "warning")


def _answer(analysis: Findings) -> list[str]:
    cards = (
        box(claim.grade, [escape(summary.CLAIMS[name]), tag("strong", claim.grade), escape(why)])
        for name, claim in analysis.verdict.claims().items()
        for why in [summary.as_sentence(claim.reason)]
    )
    units, *findings = summary.findings(analysis)
    return [
        box("verdict", cards),
        bullets(findings or ["These data support no finding."]),
        tag(
            "p",
            "A pulse is a sudden, small change in the abundances. Its growth rate is how fast that "
            f"disturbance grows or fades, not how fast the populations do. {units}",
        ),
        bullets(summary.cautions(analysis), "warning"),
    ]


def _fit(analysis: Findings, figures: Figures) -> list[str]:
    skill, series = analysis.skill, analysis.series
    panels = (
        image(figures[f"fit {i}"], f"The samples of {series.species[int(i)]}, and the fit")
        for i in focus.species_shown(analysis)
    )
    scores = zip(skill.species, np.asarray(skill.r2), np.asarray(skill.r2_persistence), strict=True)
    details = [
        bullets([f"{len(series)} rows.", *series.notes, *analysis.choices]),
        table(["Species", "R² of the fit", "R² of repeating the last value"], scores),
        box("grid", [image(figures.get("tuning"), "Forecast error against θ")]),
    ]
    key = "Dots are the samples, and the line is the fit." + focus.selection_in_words(analysis)
    return [
        tag("h2", "Does the fit follow the data?"),
        tag("p", f"{key} {summary.fit_quality(analysis)}"),
        box("grid", panels),
        folded("How the file was read, and what was fitted", details),
    ]


def _today(analysis: Findings, figures: Figures) -> list[str]:
    if (outlook := analysis.outlook) is None:
        return []
    rows, bounds = focus.latest_rows(analysis), outlook.rate_bounds
    rates = [np.asarray(x.median) for x in (outlook.rates, bounds.lower, bounds.upper)]
    chance, share = np.asarray(outlook.chance_of_growth), np.asarray(outlook.share)
    latest = (
        (
            summary.when(outlook.labels, row),
            "{:+.2g} ({:+.2g} to {:+.2g})".format(*(x[row] for x in rates)),
            f"{chance[row]:.0%}",
            outlook.species[share[row].argmax()],
        )
        for row in rows
    )
    panels = [
        image(figures["outlook rate"], "The growth rate of a pulse, from the latest sample on"),
        image(figures["outlook abundance"], "The forecast abundances"),
    ]
    return [
        tag("h2", "What about today?"),
        _unless_trusted(analysis, "level", "ranking"),
        tag(
            "p",
            "The fit is run on from the latest sample, many times and with random shocks. Bands "
            f"hold {bounds.level:.0%} of those futures."
            + " The figures show the replicate that is now most fragile."
            * (len(rows) > 1),
        ),
        box("grid", panels),
        table(["Latest sample", "Growth rate", "Chance of growth", "Most sensitive"], latest),
    ]


def _network(analysis: Findings, figures: Figures) -> list[str]:
    if analysis.interactions is None:
        return []
    edges = analysis.interactions.edges()
    rows = (
        (f"{source} → {target}", f"{mean:+.2g} ({low:+.2g} to {high:+.2g})")
        for source, target, mean, low, high in edges.head(_MOST_LINKS)[
            ["source", "target", "strength", "lower", "upper"]
        ].to_numpy()
    )
    doubts = []
    if not any(focus.is_stated(analysis, claim) for claim in analysis.verdict.claims()):
        doubts.append("Every claim is unreliable, so do not trust these links either.")
    elif not analysis.description.calibrated:
        doubts.append("This estimator's intervals leave out its bias, so many links may be false.")
    parts = image(figures["network"], "The network"), table(["Link", "Mean strength"], rows)
    return [
        tag("h2", "Who affects whom?"),
        bullets(doubts, "warning"),
        tag(
            "p",
            f"{len(edges)} link(s) have a 95% interval that leaves out zero. An arrow shows "
            "whether more of one species now means more or less of the other by the next sample. A "
            "missing arrow may only mean too few data. At most the 30 strongest are drawn.",
        ),
        box("grid", parts),
    ]


def _when(analysis: Findings, figures: Figures) -> list[str]:
    marks = f"Grey bars mark the most fragile {focus.FRAGILE_SHARE:.0%} of times."
    return [
        tag("h2", "When is the community fragile?"),
        _unless_trusted(analysis, "timing", "level"),
        tag("p", marks * focus.is_stated(analysis, "timing") + focus.selection_in_words(analysis)),
        image(figures["fragile"], "The fitted abundances, and the most fragile times"),
        tag("p", "Above zero, a small pulse at that time grows; below zero it fades."),
        image(figures["rates"], "Growth rates through time"),
    ]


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
    return table(["Responses", "Median correlation", "5% of times below", "5% above"], rows)


def _who(analysis: Findings, figures: Figures) -> list[str]:
    if "shares" not in figures:
        return []
    result = analysis.sensitivity
    shares, ranks = np.nanmean(np.asarray(result.share), 0), np.nanmean(np.asarray(result.rank), 0)
    rows = ((result.species[i], f"{shares[i]:.0%}", ranks[i]) for i in np.argsort(-shares))
    volume = image(figures["volume"], "The split of the community's response")
    together = [
        tag(
            "p",
            "The community's response is the sum of the species' own responses and a part due to "
            "their correlations. The further that part is below zero, the more they move in step.",
        ),
        box("grid", [volume, _correlation_table(analysis)]),
    ]
    return [
        tag("h2", "Who is sensitive?"),
        _unless_trusted(analysis, "ranking"),
        tag(
            "p", "After a pulse that hits all species alike, this is where the disturbance ends up."
        ),
        image(figures["shares"], "Each species' share of the response"),
        table(["Species", "Mean share", "Mean rank"], rows),
        folded("Do species respond together?", together),
    ]


def render(analysis: Findings, figures: Figures) -> str:
    sections = _fit, _today, _network, _when, _who
    body = [
        *_answer(analysis),
        *(part for section in sections for part in section(analysis, figures)),
        tag("h2", "Caveats"),
        bullets(summary.caveats(analysis)),
    ]
    return document(f"Response to perturbations: {analysis.provenance['input']['name']}", body)
