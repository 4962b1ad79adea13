import json
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)

# These run their programs for long enough to repay the compiler's optimisation.
OPTIMISED = {"03_your_own_data", "07_paper_ranking"}


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def stored_outputs(path):
    return [output for cell in code_cells(path) for output in cell["outputs"]]


def first_tour(rates, **_):
    assert np.nanmax(rates.min) < 0 < np.nanmin(rates.max)
    assert np.nanmax(rates.median) == pytest.approx(1.05, abs=0.005)


def your_own_data(result, links, ahead, **_):
    assert len(result.series) == 358
    assert [claim.grade for claim in result.verdict.claims().values()] == ["rough"] * 3
    assert (result.skill.r2 > result.skill.r2_persistence).all()
    assert links.mean_upper[0, 1] < 0 < links.mean_lower[1, 0]
    assert ahead.chance_of_growth[0] < 0.2 and ahead.rate_bounds.upper.median.min() > 0
    assert ahead.response_bounds.lower[1, 0] > 0 and ahead.response_bounds.lower[3, 1] > 0


def paper_growth_rates(agreement, error, worst, **_):
    assert agreement.median().min() > 0.9
    assert error.median()["one-step propagator"] < error.median()["the paper's S-map"] / 2
    assert worst[0, 0] == pytest.approx(-0.139338, abs=1e-5)


def paper_correlations(tests, **_):
    t = pd.DataFrame(tests).T
    np.testing.assert_allclose(t["ours, published variant"], t["published t"], atol=0.005)
    algae, bacteria = t["ours, one-step propagator"]
    assert algae > 2 > abs(bacteria)


def paper_ranking(means, tests, **_):
    # Chaos gives each version of JAX its own trajectories.
    ours, t = pd.DataFrame(means).T, pd.DataFrame(tests).T
    for row in "AB":
        np.testing.assert_allclose(ours[f"{row}, ours"], ours[f"{row}, published"], atol=0.15)
    np.testing.assert_allclose(t["ours"], t["with the authors' forecasts"], atol=0.1)


def paper_reactivity(selection, groups, responses, **_):
    assert (selection.sign[groups["positive"]] == 1).all()
    assert (selection.sign[groups["negative"]] == -1).all()
    assert np.median(responses["negative"]) > np.median(responses["positive"])


def paper_coherence(variances, outcome, PATTERNS, **_):
    table = pd.DataFrame(variances, PATTERNS)
    mixed_varies_more = table.loc["mixed, strongly"] > table.loc["all up, strongly"]
    assert mixed_varies_more.tolist() == [True, False, True]
    assert not any(outcome(k, p, 0.05).below_zero.any() for k in table for p in PATTERNS)


# What a notebook's text says of results that it does not print, checked on its variables.
CLAIMS = {
    check.__name__: check
    for check in (
        first_tour,
        your_own_data,
        paper_growth_rates,
        paper_correlations,
        paper_ranking,
        paper_reactivity,
        paper_coherence,
    )
}


@pytest.fixture
def scratch_settings(path, request):
    """A notebook's figures and styles must not reach other tests."""
    before = jax.config.values["jax_disable_most_optimizations"]
    quick = path.stem not in OPTIMISED and not request.config.getoption("--default-compiler")
    jax.config.update("jax_disable_most_optimizations", quick)
    plt.switch_backend("Agg")
    plt.close("all")
    with plt.rc_context():
        yield
    plt.close("all")
    jax.config.update("jax_disable_most_optimizations", before)


@each_notebook
@pytest.mark.usefixtures("scratch_settings")
@pytest.mark.filterwarnings("error::jaxperturb.ReliabilityWarning")
def test_notebooks_run_and_give_what_they_show(path, request, capsys):
    """In this process rather than in a kernel, to share its compiled programs."""
    source = "\n".join("".join(cell["source"]) for cell in code_cells(path))
    if "jp.datasets" in source:
        request.getfixturevalue("data")
    variables = {"__name__": "notebook"}
    exec(compile(source, path.name, "exec"), variables)

    stored = stored_outputs(path)
    assert capsys.readouterr().out == "".join("".join(o.get("text", "")) for o in stored)
    assert len(plt.get_fignums()) == sum("image/png" in o.get("data", {}) for o in stored) > 0
    for figure in map(plt.figure, plt.get_fignums()):
        assert figure.get_suptitle() or all(
            ax.get_title() for ax in figure.axes if ax.get_label() != "<colorbar>"
        )
        ticks = [text for ax in figure.axes for text in ax.get_xticklabels() + ax.get_yticklabels()]
        words = [text.get_text() for text in figure.findobj(Text) + ticks]
        assert [text for text in words if re.search(r"\w_\w", text)] == []
    if check := CLAIMS.get(path.stem[3:]):
        check(**variables)


@each_notebook
def test_stored_outputs_are_those_of_one_clean_run(path):
    counts = [cell["execution_count"] for cell in code_cells(path)]
    assert counts == list(range(1, len(counts) + 1))
    for output in stored_outputs(path):
        assert output["output_type"] != "error" and output.get("name") != "stderr"
        text = "".join(output.get("text") or output["data"]["text/plain"])
        assert not re.search(r"(^|\s)/\w+/|[A-Z]:\\| at 0x|\r|<Axes|^Text\(", text)


def test_every_check_belongs_to_a_notebook():
    assert set(CLAIMS) <= {path.stem[3:] for path in NOTEBOOKS}
    assert {path.stem for path in NOTEBOOKS} >= OPTIMISED
