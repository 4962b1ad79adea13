"""How right `analyze` is on simulated surveys, and whether its verdict knows.

Run with `python -m benchmarks.trust`. Seeds below 12,060 were used in development.
"""

import argparse
import warnings

import jax
import numpy as np
import pandas as pd

import jaxperturb as jp

from . import surveys

# What counts as right: the correlation of the rates; the share of times at which the rate has the
# true sign; and the rank correlation of the species' shares, as a mean over times. For two species
# 0.4 is the true leader at 70% of times. A ranking must also name the true leader on average,
# alone or in a tie.
RIGHT = {"timing": 0.7, "level": 0.8, "ranking": 0.4}
# Other tests of a ranking, the last two of which forgive no tie.
STRICTER = {
    "rank correlation of 0.5": lambda runs: runs["ranking"] >= 0.5,
    "true leader at 70% of times": lambda runs: runs["leader"] >= 0.7,
    "true leader on average": lambda runs: runs["place"] == 0,
}


def scores(case: surveys.Case, result: jp.Analysis) -> dict[str, float]:
    rows = np.isfinite(case.median) & np.isfinite(result.rates.median)
    if not rows.any():
        return dict.fromkeys([*RIGHT, "leader", "place", "named", "coverage"], np.nan)
    assert result.rate_bounds is not None
    truth, rates = case.median[rows], np.asarray(result.rates.median)[rows]
    low, high = (
        np.asarray(end.median)[rows] for end in (result.rate_bounds.lower, result.rate_bounds.upper)
    )
    share, true_share = np.asarray(result.sensitivity.share)[rows], case.share[rows]
    top = true_share.mean(0).argmax()
    return {
        "timing": np.corrcoef(rates, truth)[0, 1],
        "level": np.mean((rates > 0) == (truth > 0)),
        "ranking": np.mean(np.asarray(jp.ranking.spearman(share, true_share))),
        "leader": np.mean(share.argmax(1) == true_share.argmax(1)),
        "place": np.sum(share.mean(0) > share.mean(0)[top]),
        "named": float(case.series.species[top] in result.verdict.leaders),
        "coverage": np.mean((low <= truth) & (truth <= high)),
    }


def grades(result: jp.Analysis) -> dict[str, str]:
    return {f"{name} grade": claim.grade for name, claim in result.verdict.claims().items()}


def one_run(kind: str, seed: int, method: str) -> dict[str, object]:
    case = surveys.draw(kind, seed)
    with warnings.catch_warnings(action="ignore", category=jp.ReliabilityWarning):
        result = jp.analyze(case.series, method=method, progress=False)
    return {"kind": kind, "seed": seed} | scores(case, result) | grades(result)


def by_kind(runs: pd.DataFrame) -> pd.DataFrame:
    reliable = {name: runs[f"{name} grade"] == "reliable" for name in RIGHT}
    groups = runs.assign(**{f"reliable {name}": x for name, x in reliable.items()}).groupby(
        "kind", sort=False
    )
    columns = {
        "r": groups["timing"].median(),
        "worst r": groups["timing"].min(),
        "coverage": groups["coverage"].mean(),
    }
    return pd.DataFrame(
        columns | {f"reliable {name}": groups[f"reliable {name}"].mean() for name in RIGHT}
    )


def by_grade(runs: pd.DataFrame) -> pd.DataFrame:
    """A claim about noise is never right."""
    right = {name: runs[name] >= least for name, least in RIGHT.items()}
    right["ranking"] &= runs["named"] == 1
    right |= {f"ranking: {name}": test(runs) for name, test in STRICTER.items()}
    return pd.concat(
        {
            name: flags.groupby(runs[f"{name.partition(':')[0]} grade"]).agg(
                runs="size", right="mean"
            )
            for name, flags in right.items()
        }
    )


def report(runs: pd.DataFrame) -> None:
    kinds = by_kind(runs)
    complete = kinds[kinds.index.isin(surveys.COMPLETE)]
    coverage = complete["coverage"]
    print(kinds.round(2).to_string(), by_grade(runs).round(2).to_string(), sep="\n\n")
    print(
        f"\nWith all species counted, the median kind has r = {complete['r'].median():.3f}.",
        f"Coverage is {coverage.mean():.0%} overall, and at least {coverage.min():.0%}.",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(surveys.KINDS))
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=[12060, 12063], metavar=("FROM", "TO")
    )
    parser.add_argument("--method", default="auto")
    parser.add_argument("--out", help="a CSV file for every run's scores")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    runs = []
    for kind in arguments.kinds:
        runs += [one_run(kind, seed, arguments.method) for seed in range(*arguments.seeds)]
        if arguments.out:
            pd.DataFrame(runs).to_csv(arguments.out, index=False)
    report(pd.DataFrame(runs))


if __name__ == "__main__":
    main()
