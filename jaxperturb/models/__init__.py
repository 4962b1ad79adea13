"""Population models, and parameters that change with time."""

from .food_webs import Deyle, HastingsPowell, RosenzweigMacArthur, Upadhyay, Yodzis
from .forcing import Forcing, Interpolated, Periodic, TimeFunction, Trend
from .impulses import Impulsive
from .lotka_volterra import LotkaVolterra
from .maps import LPA, CrowleyMartin

__all__ = [
    "LPA",
    "CrowleyMartin",
    "Deyle",
    "Forcing",
    "HastingsPowell",
    "Impulsive",
    "Interpolated",
    "LotkaVolterra",
    "Periodic",
    "RosenzweigMacArthur",
    "TimeFunction",
    "Trend",
    "Upadhyay",
    "Yodzis",
]
