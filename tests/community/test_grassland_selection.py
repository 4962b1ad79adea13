import jax
import numpy as np
import scipy.stats
from numpy.testing import assert_allclose

from benchmarks import grassland_selection as grassland
from jaxperturb import community

# The first 20 draws with negative selection, which spares a long search. The test checks each anew.
NEGATIVE = [
    *[57551, 70000, 71373, 94766, 127602, 135067, 144667, 185035, 189343, 216626],
    *[222334, 259663, 267510, 283798, 355859, 379526, 397590, 483828, 534949, 541249],
]


def test_the_screen_misses_no_community_that_assembly_finds(data):
    deciles = grassland.read(data)

    @jax.jit
    @jax.vmap
    def both(index):
        competition = grassland.draw(deciles, index)[0]
        assembled = community.assemble(community.from_competition(competition))
        return assembled, grassland.rest_points(competition)

    assembled, points = both(np.arange(400))
    rich = assembled.richness >= grassland.FEWEST_SPECIES
    assert set(assembled.richness[rich].tolist()) >= {6, 7}
    distances = np.abs(points - assembled.state[:, None]).max(2)[rich]
    assert_allclose(np.nanmin(distances, 1), 0, atol=1e-9)


def test_negative_selection_gives_the_stronger_response(data):
    deciles = grassland.read(data)
    negative = grassland.responses(deciles, -1, 20, 100, NEGATIVE)
    positive = grassland.responses(deciles, 1, 20, 100)
    assert len(negative) == len(positive) == 20
    test = scipy.stats.mannwhitneyu(
        negative["response"], positive["response"], alternative="greater"
    )
    assert test.pvalue < 0.05
    trends = [table["reactivity, abundance"].median() for table in (negative, positive)]
    assert trends[1] < -0.5 < trends[0]
