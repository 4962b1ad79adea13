"""From the draws' agreement to the grades."""

from types import SimpleNamespace

import numpy as np
import pytest

from jaxperturb.analysis.measuring import Measures
from jaxperturb.analysis.verdict import judge
from jaxperturb.inference.base import Doubt

TURNS = 2 * np.pi * (np.arange(40) + 0.5) / 40
RATES, SHARE = np.sin(TURNS), np.tile([0.6, 0.4], (40, 1))


def verdict(rates=RATES, share=SHARE, dissenting=100, doubts=()):
    """Of 100 draws, some have these rates and shares, and the rest equal the estimate."""
    drawn = (
        np.array([other] * dissenting + [estimate] * (100 - dissenting))
        for other, estimate in ((rates, RATES), (share, SHARE))
    )
    spread = SimpleNamespace(share=SHARE, species=("hare", "lynx"))
    return judge(Measures(SimpleNamespace(median=RATES), spread, *drawn), doubts)


@pytest.mark.parametrize(
    ("r", "grade"), [(0.72, "reliable"), (0.68, "rough"), (0.55, "unreliable")]
)
def test_timing_is_graded_by_the_correlation(r, grade):
    # Two sine waves correlate as the cosine of their difference in phase.
    timing = verdict(rates=np.sin(TURNS + np.arccos(r))).timing
    assert timing.grade == grade and f"at {r:.2f} or more" in timing.reason


@pytest.mark.parametrize(
    ("dissenting", "grade"), [(10, "reliable"), (25, "rough"), (55, "unreliable")]
)
def test_a_few_draws_may_say_the_opposite(dissenting, grade):
    claims = verdict(-RATES, SHARE[:, ::-1], dissenting).claims()
    assert claims["timing"].grade == claims["level"].grade == grade


def test_a_doubt_lowers_only_its_own_claims_and_raises_none():
    doubts = [Doubt(("timing", "level"), "rough", "a cause")]
    timing, level, ranking, _ = verdict(rates=RATES - 5, doubts=doubts)
    assert timing == ("rough", "a cause")
    assert (level.grade, ranking.grade) == ("unreliable", "reliable")
