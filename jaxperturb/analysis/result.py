"""The result of `analyze`."""

import os
from html import escape

import pandas as pd

from .._support.paths import local_path
from ..report import outputs
from ..report.figures import draw_figures
from ..report.findings import Findings
from ..report.page import render
from ..report.summary import summarize


class Analysis(Findings):
    """A fit and what it says. In a notebook it displays as the whole report.

    Attributes:
        verdict: How far to trust `.timing`, `.level` and `.ranking`. Each has a `.grade`, which is
            `"reliable"`, `"rough"` or `"unreliable"`, and a `.reason`.
        series: The data, as they were analysed.
        fit: The fit that was chosen.
        skill: How well it forecasts.
        rates: The growth rates of a pulse at each time. For a state-space fit they are the mean of
            the middle half of the draws, and so differ a little from those of its `linearization`.
        sensitivity: Each species' part in the response at each time, likewise.
        rate_bounds: 90% intervals of `rates`; None if there were no draws.
        sensitivity_bounds: The same for `sensitivity`.
        outlook: The `Outlook` from the latest sample; None without draws.
        interactions: The `InteractionStrengths`, in the same units as the rates, for which `"std"`
            is the samples' standard deviation. None without draws, or with lags.
        steps: The horizon, in samples.
    """

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """`"growth_rates"` and `"sensitivity"`.

        With draws there are also `"growth_rates_intervals"`, `"outlook"` and `"interaction_edges"`.
        """
        return outputs.tables(self)

    @property
    def summary(self) -> str:
        """The choices, findings and warnings in plain words, a line each."""
        return "\n".join(summarize(self))

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> list[str]:
        """Write the tables, a figure, `report.html` and `settings.json`; returns their names.

        Args:
            folder: Where to put them. It is made if need be.
            overwrite: Replace earlier results there, which are otherwise an error.
        """
        path = local_path(folder, "folder")
        outputs.check_destination(path, overwrite, self.source)
        contents = outputs.file_contents(self, draw_figures(self))
        # Drawing takes seconds, in which another run may have finished.
        outputs.check_destination(path, overwrite, self.source)
        return outputs.write_outputs(contents, path)

    def __repr__(self) -> str:
        return self.summary

    def _repr_html_(self) -> str:
        # A frame keeps the report's styles out of the notebook.
        page = escape(render(self, draw_figures(self)))
        style = "width: 100%; height: 45rem; border: 0"
        return f'<iframe title="jaxperturb report" style="{style}" srcdoc="{page}"></iframe>'
