"""Whole analyses, as a user waits for them."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from .harness import Entry, Job, data_file

PEER_SCRIPT = """
from benchmarks.smap import THETAS, plankton, pyedm_loss
pyedm_loss(plankton(), min(THETAS, key=lambda theta: pyedm_loss(plankton(), theta)))
"""


SURVEY_SCRIPT = """
import sys, numpy as np
from benchmarks import surveys
case = surveys.many(np.random.default_rng(0), int(sys.argv[1]), int(sys.argv[2]))
case.series.to_dataframe().to_csv(sys.argv[3], index=False)
"""


def _analyze(file: Path, flags: Sequence[str], cache: str | None = None) -> int:
    with tempfile.TemporaryDirectory() as folder:
        return subprocess.run(
            [sys.executable, "-m", "jaxperturb", "analyze", file, "--out", folder, *flags],
            env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache or folder + "/cache"},
            capture_output=True,
            check=True,
        ).returncode


def command_line(cached: bool, *flags: str) -> Callable[[], int]:
    kept, file = tempfile.TemporaryDirectory(), data_file("series/beninca_2009.csv")
    return lambda: _analyze(file, ["--method", "smap", *flags], kept.name if cached else None)


def simulated_survey(species: int, rows: int, *flags: str) -> Callable[[], int]:
    folder = tempfile.TemporaryDirectory()
    script = [sys.executable, "-c", SURVEY_SCRIPT, str(species), str(rows)]
    subprocess.run([*script, f"{folder.name}/survey.csv"], check=True)
    return lambda: _analyze(Path(folder.name) / "survey.csv", flags)


def peer_script() -> Callable[[], Any]:
    return lambda: subprocess.run([sys.executable, "-c", PEER_SCRIPT], check=True).returncode


def latent_fit() -> Callable[[], Any]:
    import jax.random as jr

    import jaxperturb as jp

    from .noisy_series import noisy_series

    series = noisy_series("hastings_powell_chaos", 0)[0]
    return lambda: jp.LatentODE().fit(series, key=jr.key(0)).states


JOBS = [
    Job(
        "analyze",
        "`jaxperturb analyze --method smap` on Benincà et al. (2009), whole process",
        [
            Entry("ours, empty compilation cache", partial(command_line, False)),
            Entry("the same with `--draws 0`", partial(command_line, False, "--draws", "0")),
            Entry("ours, cache kept", partial(command_line, True)),
            Entry("a pyEDM script that only picks θ and fits", peer_script),
        ],
        needs_data=True,
    ),
    Job(
        "survey",
        "`jaxperturb analyze` on a simulated survey, whole process, empty compilation cache",
        [
            Entry("4 species × 200 rows", partial(simulated_survey, 4, 200)),
            Entry(
                "the same with `--method latent`",
                partial(simulated_survey, 4, 200, "--method", "latent"),
            ),
            Entry("4 species × 2,000 rows", partial(simulated_survey, 4, 2000)),
        ],
    ),
    Job(
        "wide",
        "`jaxperturb analyze` on a survey of many species, whole process, empty compilation cache",
        [Entry("50 species × 200 rows", partial(simulated_survey, 50, 200))],
    ),
    Job(
        "latent",
        "Fitting 150 samples of 3 species",
        [Entry("`LatentODE().fit`", latent_fit)],
    ),
]
