"""The files that an analysis leaves behind."""

from pathlib import Path

from matplotlib.figure import Figure

from .. import plot
from .analysis import Analysis


def write_outputs(analysis: Analysis, folder: Path) -> list[str]:
    folder.mkdir(parents=True, exist_ok=True)
    analysis.rates.to_dataframe().to_csv(folder / "growth_rates.csv", index=False)
    analysis.sensitivity.to_dataframe().to_csv(folder / "sensitivity.csv", index=False)
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    plot.growth_rates(analysis.rates, truth=analysis.truth, ax=figure.subplots())
    figure.savefig(folder / "growth_rates.png", dpi=120)
    return ["growth_rates.csv", "sensitivity.csv", "growth_rates.png"]
