"""Whether the links that are reported as certain are real. Run `python -m benchmarks.networks`."""

import argparse

import jax
import numpy as np
import pandas as pd

import jaxperturb as jp

from . import surveys

# Links for each species, and the correlation between species' shocks.
KINDS = {
    "sparse web": (2.5, 0.0),
    "sparse web, shared weather": (2.5, 0.7),
    "unlinked, shared weather": (0.0, 0.7),
}


def counts(fit: jp.Fit, direct: np.ndarray) -> dict[str, int]:
    """A reported link is right only if there is a direct one, of that sign."""
    result = jp.interaction_strengths(fit.linearization, fit.ensemble(200, key=jax.random.key(0)))
    certain, size = np.asarray(result.certain), len(direct)
    return {
        "pairs": size * (size - 1),
        "links": np.count_nonzero(direct) - size,
        "reported": certain.sum(),
        "right": (np.sign(result.mean) == np.sign(direct))[certain].sum(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[3000, 3008], metavar=("FROM", "TO"))
    seeds, runs = range(*parser.parse_args().seeds), []
    jax.config.update("jax_enable_x64", True)
    for kind, (links, shared) in KINDS.items():
        for seed in seeds:
            case, direct = surveys.sparse_web(np.random.default_rng(seed), links, shared)
            for estimator in jp.StateSpace(), jp.SMap(response="ricker"):
                fit = estimator.fit(case.series, key=jax.random.key(seed))
                runs.append({"kind": kind, "fit": type(estimator).__name__} | counts(fit, direct))
    print(pd.DataFrame(runs).groupby(["kind", "fit"], sort=False).sum().to_string())


if __name__ == "__main__":
    main()
