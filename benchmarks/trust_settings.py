"""Whether the verdict holds in other units and over other horizons than the default ones.

Run with `python -m benchmarks.trust_settings`. Each survey is fitted once.
"""

import argparse
import contextlib
import warnings
from collections.abc import Iterator
from unittest.mock import patch

import jax
import pandas as pd
from jaxtyping import PRNGKeyArray

import jaxperturb as jp

from . import surveys
from .trust import RIGHT, by_grade, grades, scores

SETTINGS = [("std", 1), ("std", 8), ("raw", 3), ("relative", 3)]


class Fitted(jp.Estimator):
    kept: jp.Fit

    def fit(self, series: jp.TimeSeries, *, key: PRNGKeyArray) -> jp.Fit:
        return self.kept


def analyses(kind: str, seed: int) -> Iterator[tuple[str, surveys.Case, jp.Analysis]]:
    case, method = surveys.draw(kind, seed), "auto"
    with contextlib.ExitStack() as stack:
        stack.enter_context(
            warnings.catch_warnings(action="ignore", category=jp.ReliabilityWarning)
        )
        for units, steps in SETTINGS:
            tau = steps * case.series.interval
            result = jp.analyze(case.series, method=method, units=units, tau=tau, progress=False)
            method = Fitted(result.fit)
            # The held-out skill costs a second fit, and does not depend on the settings.
            stack.enter_context(patch.object(type(result.fit), "skill", return_value=result.skill))
            yield f"{units}, {steps}", surveys.asked_otherwise(case, units, steps), result


def summary(runs: pd.DataFrame) -> pd.Series:
    complete, table = runs[runs["kind"].isin(surveys.COMPLETE)], by_grade(runs)
    reliable = {
        f"reliable {name}": "{right:.0%} of {runs:.0f}".format(**table.loc[name, "reliable"])
        if (name, "reliable") in table.index
        else "none"
        for name in RIGHT
    }
    r, coverage = complete["timing"].median(), complete["coverage"].mean()
    return pd.Series({"median r": f"{r:.2f}", "coverage": f"{coverage:.0%}"} | reliable)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(surveys.KINDS))
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=[12060, 12061], metavar=("FROM", "TO")
    )
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    runs = pd.DataFrame(
        {"kind": kind, "units, samples": setting} | scores(case, result) | grades(result)
        for kind in arguments.kinds
        for seed in range(*arguments.seeds)
        for setting, case, result in analyses(kind, seed)
    )
    groups = runs.groupby("units, samples", sort=False)
    print(pd.DataFrame({setting: summary(group) for setting, group in groups}).T.to_string())


if __name__ == "__main__":
    main()
