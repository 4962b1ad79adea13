"""The ways in which growth may depend on abundance."""

from typing import NamedTuple

# Near zero, the Box-Cox power gives the logarithm.
_LOGARITHM = 1e-4


class Density(NamedTuple):
    wording: str
    # The Box-Cox power of abundance that growth depends on.
    power: float = 1.0
    curved: bool = False
    # Links have only curves that level off, and a species' effect on itself has none.
    saturating: bool = False
    # Recruits are added to the survivors, where otherwise growth is per capita.
    recruits: bool = False
    # Growth is x(t+1)/x(t) − 1, where otherwise it is the logarithm of that ratio.
    simple_growth: bool = False
    # It suits generations. In a flow, curves about a logarithm add only doubt.
    for_maps: bool = False

    @property
    def logarithmic(self) -> bool:
        return self.power == _LOGARITHM


DENSITIES = {
    "linear": Density("linear in abundance"),
    "log": Density("linear in log abundance (Gompertz)", _LOGARITHM),
    "saturating": Density("saturating in other species' abundance", curved=True, saturating=True),
    "curved": Density("curved in abundance", curved=True),
    "log_curved": Density("curved in log abundance", _LOGARITHM, curved=True, for_maps=True),
    "logistic": Density(
        "linear in abundance, as in the logistic map", simple_growth=True, for_maps=True
    ),
    "stages": Density(
        "a sum of survivors and recruits, as in life stages",
        curved=True,
        recruits=True,
        for_maps=True,
    ),
}
