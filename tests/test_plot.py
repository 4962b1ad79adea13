import jax.random as jr
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxperturb as jp
from tests.references import ricker_series

NAMES = ["$a_{$", "_b", "c"]
SERIES = jp.TimeSeries(np.arange(80) % 40, ricker_series(), NAMES, replicate=np.arange(80) // 40)


def draw(function, *arguments, **options):
    ax = Figure().add_subplot()
    assert function(*arguments, ax=ax, **options) is ax
    ax.figure.draw_without_rendering()
    return ax


@pytest.fixture(scope="module")
def lin():
    return jp.SMap().fit(SERIES).linearization


def test_lines_break_between_replicates_and_names_stay_text(lin):
    ax = draw(jp.plot.series, SERIES)
    assert_allclose(ax.lines[2].get_ydata(), np.insert(SERIES.values[:, 2], 40, np.nan))
    assert [text.get_text().lstrip("\u200b") for text in ax.get_legend().texts] == [
        r"\$a_{\$",
        "_b",
        "c",
    ]
    assert_allclose(
        draw(jp.plot.jacobians, lin).lines[5].get_ydata()[:40], lin.jacobians[:40, 1, 2]
    )


def test_plots_of_metrics_show_their_numbers(lin):
    rates = jp.growth_rates(lin, 2)
    spread = jp.sensitivity(lin, 2)
    many = jp.growth_rates(lin, [1, 2])
    assert_allclose(draw(jp.plot.growth_rates, rates).lines[1].get_ydata()[:40], rates.median[:40])
    assert_allclose(draw(jp.plot.envelope, many, 5).lines[1].get_ydata(), many.max[5])
    assert_allclose(
        draw(jp.plot.volume, spread).lines[2].get_ydata()[:40], spread.log_correlation[:40]
    )
    assert_allclose(
        draw(jp.plot.attractor, lin, rates.median).collections[0].get_array()[:9], rates.median[:9]
    )
    lowest_layer = draw(jp.plot.shares, spread).collections[0].get_paths()[0].vertices
    assert lowest_layer[0, 1] == pytest.approx(float(spread.share[::40, 0].mean()))
    with pytest.raises(ValueError, match="single horizon"):
        draw(jp.plot.growth_rates, many)


def test_other_plots_show_their_numbers():
    tuned = jp.tune(jp.SMap(), SERIES, method="grid")
    assert_allclose(draw(jp.plot.tuning, tuned).lines[0].get_ydata(), tuned.to_dataframe()["loss"])
    table = xr.DataArray(np.arange(6.0).reshape(3, 2), {"K": [1, 2, 3], "r": [4, 5]}, ["K", "r"])
    assert_allclose(draw(jp.plot.sweep, table).collections[0].get_array(), table.T)
    result = jp.community.species_reactivity(jp.community.from_competition([[1, 0.5], [0.2, 1]]))
    assert_allclose(
        draw(jp.plot.reactivity, result, [0.9, 0.5]).collections[0].get_offsets()[:, 1],
        result.own_time[::-1],
    )
    alike = jp.community.coherence(jr.normal(jr.key(0), (9, 1)) * np.array([1, 2, -1]))
    assert_allclose(
        draw(jp.plot.coherence, alike).patches[0].get_data().values[[0, -1]], [2 / 3, 1 / 3]
    )


def test_plots_of_links_and_of_the_long_term_show_their_numbers(lin):
    links = jp.interaction_strengths(lin)
    edges = links.edges()
    source, target = (NAMES.index(edges[end][0]) for end in ("source", "target"))
    line = draw(jp.plot.interactions, links).lines[0]
    assert_allclose(line.get_ydata()[:40], lin.jacobians[:40, target, source])
    arrows = draw(jp.plot.network, links).patches[::-1]
    assert [arrow.get_facecolor()[0] == 0 for arrow in arrows] == list(edges["strength"] > 0)
    spread = jp.variability(lin)
    line = draw(jp.plot.variability, spread).lines[1]
    assert_allclose(line.get_ydata()[:40] ** 2, spread.variance[:40, 1])
    top = jp.largest_exponent(lin)
    assert draw(jp.plot.largest_exponent, top).lines[1].get_ydata()[-1] == pytest.approx(
        top.exponent
    )
    vectors = jp.covariant_vectors(lin, tolerance=1)
    lowest = draw(jp.plot.covariant_vectors, vectors, 2).collections[0].get_paths()[0].vertices
    assert lowest[0, 1] == pytest.approx(float((vectors.vectors[::40, 1, 0] ** 2).mean()))
    rest = jp.stationary_variability(jp.Linearization.from_jacobians([0], [[[-1, 2], [0, -1]]]))
    bars = draw(jp.plot.variability, rest).patches
    assert_allclose([bar.get_width() for bar in bars], [0.25, 0.75, 0.75, 0.25])
