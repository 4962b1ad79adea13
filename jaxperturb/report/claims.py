"""The three claims of an analysis, and how far each can be trusted."""

from typing import NamedTuple

from ..inference.base import Grade


class Claim(NamedTuple):
    grade: Grade
    reason: str


class Verdict(NamedTuple):
    timing: Claim
    """When the community is most fragile."""
    level: Claim
    """Whether pulses grow."""
    ranking: Claim
    """Which species are sensitive."""
    leaders: tuple[str, ...]
    """The most sensitive species, and those that cannot be told from it."""

    def claims(self) -> dict[str, Claim]:
        return {"timing": self.timing, "level": self.level, "ranking": self.ranking}
