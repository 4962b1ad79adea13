import numpy as np
import pytest

import jaxperturb as jp
from jaxperturb.analysis.serial_dependence import depends_on_the_past


def share_found(make, runs=40):
    return np.mean([depends_on_the_past(make(np.random.default_rng(seed))) for seed in range(runs)])


def annual(values, **options):
    return jp.TimeSeries(np.arange(len(values)), values, **options)


def cycle(rng, rows):
    """Prey and predator with a period of five samples, so neither resembles its own last one."""
    logs = [np.zeros(2)]
    for _ in range(rows + 20):
        logs.append([[0.2, -0.85], [0.85, 0.2]] @ logs[-1] + rng.normal(0, 0.2, 2))
    return np.exp(logs[-rows:])


def test_a_cycle_is_seen_in_thirty_rows():
    assert share_found(lambda rng: annual(cycle(rng, 30))) > 0.8


def test_a_cycle_is_seen_in_short_replicates_with_missing_cells():
    def plots(rng):
        values = np.vstack([level * cycle(rng, 12) for level in (1, 10, 100)])
        values[rng.random(values.shape) < 0.05] = np.nan
        return jp.TimeSeries(np.tile(np.arange(12), 3), values, replicate=np.repeat([0, 1, 2], 12))

    assert share_found(plots) > 0.7


def test_rare_species_do_not_hide_a_cycle():
    def with_rarities(rng):
        rare = np.eye(100)[:, rng.choice(100, 20)]
        return annual(np.hstack([cycle(rng, 100), rare]))

    assert share_found(with_rarities, 10) == 1


def many_plots(rng, plots, visits, persistence=0.0):
    logs = [rng.normal(0, 0.4, (plots, 2))]
    for _ in range(visits + 10):
        logs.append(persistence * logs[-1] + rng.normal(0, 0.4, (plots, 2)))
    values = np.exp(np.stack(logs[-visits:], 1) + rng.normal(size=(plots, 1, 2))).reshape(-1, 2)
    ts, replicate = np.tile(np.arange(visits), plots), np.arange(plots).repeat(visits)
    return jp.TimeSeries(ts, values, replicate=replicate)


def test_persistence_is_seen_in_many_plots_of_six_visits():
    """Ranking within each plot biases the correlation by about as much as this one adds."""
    assert share_found(lambda rng: many_plots(rng, 30, 6, 0.6), 20) > 0.8


def plots_at_three_levels(rng):
    values = rng.lognormal(np.repeat([0, 3, 6], 12)[:, None], 1, (36, 2))
    return jp.TimeSeries(np.tile(np.arange(12), 3), values, replicate=np.repeat([0, 1, 2], 12))


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: annual(rng.permutation(cycle(rng, 30))),
        lambda rng: annual(rng.poisson(0.3, (60, 8))),
        lambda rng: annual(rng.lognormal(0, 0.2, (25, 3)) * rng.lognormal(0, 1, (25, 1))),
        plots_at_three_levels,
        lambda rng: many_plots(rng, 100, 2),
        lambda rng: many_plots(rng, 60, 4),
    ],
    ids=["shuffled", "rare counts", "shared errors", "levels", "two visits", "four visits"],
)
def test_independent_samples_seldom_pass(make):
    """At a true rate of 0.4%, five in 200 would be a chance of 1 in 700."""
    assert share_found(make, 200) < 5 / 200
