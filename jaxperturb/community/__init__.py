"""Communities at equilibrium: assembly, species reactivity, press perturbations and coherence.

The sign convention is dx/dt = x · (r + A x) throughout. Only arguments called `competition` count
competition as positive, as the literature on relative yields does.
"""

from .assembly import Assembly, assemble, assemble_to_richness
from .co_responses import CO_RESPONSES, CoResponse, co_response
from .deciles import draw_from_deciles, read_deciles
from .intensity import ResponseIntensity, response_intensity
from .network_coherence import Coherence, coherence
from .networks import random_interactions
from .press import PressResponse, parameter_press, press_response
from .reactivity import (
    ExpectedReactivity,
    SpeciesReactivity,
    expected_reactivity,
    species_reactivity,
)
from .selection import SelectionEffect, capacities_with_selection, selection_effect
from .yields import carrying_capacities, competition_matrix, from_competition, relative_yields

__all__ = [
    "CO_RESPONSES",
    "Assembly",
    "CoResponse",
    "Coherence",
    "ExpectedReactivity",
    "PressResponse",
    "ResponseIntensity",
    "SelectionEffect",
    "SpeciesReactivity",
    "assemble",
    "assemble_to_richness",
    "capacities_with_selection",
    "carrying_capacities",
    "co_response",
    "coherence",
    "competition_matrix",
    "draw_from_deciles",
    "expected_reactivity",
    "from_competition",
    "parameter_press",
    "press_response",
    "random_interactions",
    "read_deciles",
    "relative_yields",
    "response_intensity",
    "selection_effect",
    "species_reactivity",
]
