import jax
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxperturb as jp
from jaxperturb import community
from tests.community.communities import assembled, member, pool

KEY = jr.key(0)
OFF = ~np.eye(200, dtype=bool)


def test_kinds_of_network():
    def draw(kind, **options):
        return np.asarray(community.random_interactions(200, kind, key=KEY, **options))

    assert (draw("competitive")[OFF] < 0).all() and (draw("mutualistic")[OFF] > 0).all()
    assert (draw("predator_prey") * draw("predator_prey").T)[OFF].max() < 0
    mixed = draw("mixed", mean=-0.05)[OFF]
    assert_allclose([mixed.mean(), mixed.std()], [-0.05, 0.1], atol=2e-3)
    links = draw("mixed", connectance=[[0.9, 0.1], [0.1, 0.5]]) != 0
    assert (links == links.T).all()
    assert_allclose(links.reshape(2, 100, 2, 100).mean((1, 3)), [[0.9, 0.1], [0.1, 0.5]], atol=0.03)
    stable = draw("mutualistic", connectance=0.2, diagonal="stable")
    assert np.linalg.eigvalsh(stable + stable.T)[-1] == pytest.approx(-0.2)


def test_assembly_is_where_the_dynamics_end():
    assert assembled().ok.all()
    assert np.median(assembled().richness) == pytest.approx(53, abs=1.5)
    one = member(assembled(), np.argmin(assembled().richness))
    A = np.asarray(one.model.A)
    logs = solve_ivp(
        lambda _, u: 1 + A @ np.exp(u), (0, 1e5), np.full(55, -0.7), "LSODA", rtol=1e-9, atol=1e-9
    ).y
    assert_allclose(one.state, np.exp(logs[:, -1]), atol=1e-7)
    assert one.compact().state.min() > 0 and len(one.compact().model.species) == one.richness


def test_priority_effects_and_runaway_pools():
    rivals = jp.models.LotkaVolterra([1, 1], [[-1, -2], [-2, -1]])
    assert_allclose(community.assemble(rivals, [0.2, 0.3]).state, [0, 1])
    with pytest.raises(jp.SolveError, match="no stable equilibrium"):
        community.assemble(jp.models.LotkaVolterra([1, 1], [[-1, 2], [2, -1]]), [0.2, 0.3])


def test_assembly_to_a_richness():
    def crowded(key):
        return jp.with_parameters(
            pool(key, 12), A=community.random_interactions(12, key=key, sd=0.4)
        )

    found = community.assemble_to_richness(crowded, 9, 5, key=KEY)
    assert found.state.shape == (5, 9) and (found.state > 0).all()
    assert_allclose(
        found.model.r + np.einsum("nij,nj->ni", found.model.A, found.state), 0, atol=1e-12
    )
    with pytest.raises(jp.SolveError, match="median was"):
        community.assemble_to_richness(crowded, 1, 5, key=KEY, max_pools=32)


def test_relative_yields_do_not_depend_on_capacities():
    a, K, r = np.array([[1, 0.5], [0.2, 1]]), np.array([10.0, 400]), [2, 0.5]
    model = community.from_competition(a, K, r)
    assert_allclose(community.carrying_capacities(model), K)
    assert_allclose(community.competition_matrix(model), a)
    assert_allclose(
        community.relative_yields(model, np.linalg.solve(-model.A, model.r)),
        np.linalg.solve(a, [1, 1]),
    )
    with pytest.raises(ValueError, match="'predator' has no carrying capacity"):
        community.carrying_capacities(jp.scenarios.get("gilpin").model)


def test_deciles(tmp_path):
    path = tmp_path / "deciles.csv"
    path.write_text("i;j;10;50;90\n2;1;1;2;3\n1;1;1;1;1\n2;2;1;1;1\n1;2;-4;0;4\n")
    table = community.read_deciles(path)
    draws = jax.vmap(lambda key: community.draw_from_deciles(table, key=key))(jr.split(KEY, 20_000))
    assert_allclose(
        np.quantile(draws, [0.1, 0.5, 0.9], axis=0).T.reshape(4, 3),
        [[1, 1, 1], [1, 2, 3], [-4, 0, 4], [1, 1, 1]],
        atol=0.1,
    )
    path.write_text("i;j;10;50;90\n2;1;1;2;3\n")
    with pytest.raises(jp.DataError, match="exactly one row"):
        community.read_deciles(path)
