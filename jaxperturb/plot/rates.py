"""Plots of growth rates."""

from matplotlib.axes import Axes

from ..metrics.growth import GrowthRates


def growth_rates(rates: GrowthRates, *, truth: GrowthRates | None = None, ax: Axes) -> Axes:
    """The range and median of growth rates through time."""
    ax.fill_between(rates.ts, rates.min, rates.max, alpha=0.25, label="least to greatest")
    ax.plot(rates.ts, rates.median, label="median")
    if truth is not None:
        ax.plot(truth.ts, truth.median, "k--", label="true median")
    ax.set(xlabel="time", ylabel="growth rate")
    ax.legend()
    return ax
