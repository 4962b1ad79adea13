"""How far each claim can be trusted.

Each draw from the fit is a world that the data cannot rule out. A claim is reliable if it holds in
most of them, and no check finds that the models miss something.
"""

from collections.abc import Sequence
from typing import NamedTuple, get_args

import numpy as np
import scipy.stats

from ..inference.base import Doubt, Grade
from ..report.claims import Claim, Verdict
from .measuring import Measures

# Two species tie if the 95% interval of their difference holds zero.
_TIE = 0.025


class _Standard(NamedTuple):
    """The agreement that most draws must reach, and that half must reach to be rough."""

    # The share of draws that may miss. Most claims have far fewer, so about 95% of them are right.
    risk: float
    reliable: float
    rough: float
    wording: str
    format: str = ".2f"


_STANDARDS = {
    "timing": _Standard(0.2, 0.7, 0.6, "correlate with these rates at {:.2f} or more"),
    "level": _Standard(
        0.15, 0.8, 0.7, "agree on whether a pulse grows at {:.0%} of times or more", ".0%"
    ),
    "ranking": _Standard(
        0.1, 0.5, 0.35, "order the species so, to a mean rank correlation of {:.2f} or more"
    ),
}
# Where the rates' course is in doubt, the draws overrate what is known of the species' order.
_RANKING_ALONE = _STANDARDS["ranking"]._replace(reliable=0.8)


def _correlations(estimate: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Zero where either does not vary beyond rounding."""
    a, b = (x - x.mean(-1, keepdims=True) for x in (estimate, draws))
    sizes = np.linalg.norm(a) * np.linalg.norm(b, axis=-1)
    varies = sizes > 1e-10 * np.linalg.norm(estimate) * np.linalg.norm(draws, axis=-1)
    return np.where(varies, b @ a / np.where(varies, sizes, 1), 0)


def rank_correlations(share: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Spearman's across species, as a mean over times (Medeiros et al. 2023).

    Equal shares give zero, so a ranking earns nothing by calling everything a tie.
    """
    a, b = (scipy.stats.rankdata(x, axis=-1) - (x.shape[-1] + 1) / 2 for x in (share, draws))
    sizes = np.linalg.norm(a, axis=-1) * np.linalg.norm(b, axis=-1)
    return np.nan_to_num((a * b).sum(-1) / np.where(sizes > 0, sizes, 1)).mean(-1)


def _by_agreement(standard: _Standard, agreement: np.ndarray) -> Claim:
    low, middle = np.quantile(np.nan_to_num(agreement), [standard.risk, 0.5])
    if low >= standard.reliable:
        return Claim(
            "reliable", f"{1 - standard.risk:.0%} of plausible fits " + standard.wording.format(low)
        )
    grade = "rough" if middle >= standard.rough else "unreliable"
    agreed, rest = standard.wording.format(middle), format(low, standard.format)
    return Claim(
        grade, f"half of plausible fits {agreed}, but {standard.risk:.0%} do not pass {rest}"
    )


def _leaders(species: Sequence[str], share: np.ndarray, draws: np.ndarray) -> tuple[str, ...]:
    """`share` and `draws` are means over time. Without draws, a point's difference is a tie."""
    order = np.argsort(-share)
    behind = (draws < draws[:, order[:1]]).mean(0) if len(draws) else share < share.max() - 0.01
    return tuple(species[int(i)] for i in order if behind[i] < 1 - _TIE)


def judge(measures: Measures, doubts: Sequence[Doubt], proviso: str = "") -> Verdict:
    rates, share = np.asarray(measures.rates.median), np.asarray(measures.sensitivity.share)
    rows = np.isfinite(rates)
    rates, share = rates[rows], share[rows]
    drawn_rates, drawn_share = measures.drawn_rates[:, rows], measures.drawn_shares[:, rows]
    claims = dict.fromkeys(_STANDARDS, Claim("rough", "without draws, its error is not known"))
    if len(drawn_rates):
        with np.errstate(invalid="ignore"):
            agreements = {
                "timing": _correlations(rates, drawn_rates),
                "level": (np.sign(drawn_rates) == np.sign(rates)).mean(1),
                "ranking": rank_correlations(share, drawn_share),
            }
        claims = {name: _by_agreement(_STANDARDS[name], x) for name, x in agreements.items()}
        if claims["timing"].grade != "reliable":
            claims["ranking"] = _by_agreement(_RANKING_ALONE, agreements["ranking"])
    severity = get_args(Grade).index
    for name, claim in claims.items():
        # At equal grades a doubt comes first, since it names a cause.
        found = [Claim(doubt.grade, doubt.reason) for doubt in doubts if name in doubt.claims]
        claims[name] = max([*found, claim], key=lambda claim: severity(claim.grade))
        if proviso and claims[name].grade == "reliable":
            claims[name] = Claim("reliable", f"{claims[name].reason}, provided that {proviso}")
    if share.shape[1] == 1:
        claims["ranking"] = Claim("reliable", "there is only one species")
    leaders = _leaders(measures.sensitivity.species, share.mean(0), drawn_share.mean(1))
    return Verdict(**claims, leaders=leaders)
