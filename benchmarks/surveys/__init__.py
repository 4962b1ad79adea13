"""Simulated surveys of many kinds, with random parameters and known answers."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from . import (
    beyond_family,
    changing,
    driven,
    faint,
    held_out,
    in_family,
    incomplete,
    sampling,
    textbook,
    turnover,
    undisturbed,
)
from .in_family import many, sparse_web
from .truth import HORIZON, Case, Run, asked_otherwise

__all__ = [
    "COMPLETE",
    "HORIZON",
    "KINDS",
    "Case",
    "Run",
    "asked_otherwise",
    "draw",
    "many",
    "sparse_web",
]

Kinds = dict[str, Callable[[Generator], Case]]


def _kinds(module: object, names: str) -> Kinds:
    return {name: getattr(module, name) for name in names.split()}


COMPLETE = (
    _kinds(
        in_family,
        "cycle chaos counts short patchy generations unlinked weather seasonal undated_season "
        "gompertz plots trend treated many outliers rare bloom frequent shared_years "
        "detection_limit catchability regime_shift hidden_driver red_noise intransitive "
        "succession die_offs",
    )
    | _kinds(
        driven,
        "birth_pulse cull harvest_week monsoon lunar weak_cycle slow_cycle one_driven "
        "twice_yearly transfers seasonal_grazing rainfall hidden_capacity",
    )
    | _kinds(
        sampling,
        "failed_traps slips gap_filled off_season late_start cover_classes classed_cycle ceiling "
        "census observers detectability",
    )
    | _kinds(faint, "counted_chain counted_generations")
    | _kinds(turnover, "invasion eradication releases")
    | _kinds(changing, "slowing_down rewired new_method wilder_weather")
    | _kinds(
        beyond_family,
        "parasitoid interference beetles immigration catastrophes densities mutualists "
        "temperature scramble epidemic droughts recruitment annuals allee",
    )
    | _kinds(held_out, "fishery patches chemostat cold_winters thirty_years")
    | _kinds(
        textbook,
        "logistic_maps leslie_gower theta_logistic intraguild ratio_dependent quasi_cycles "
        "two_states",
    )
    | _kinds(undisturbed, "limit_cycle forced_cycle exact_chaos")
)
KINDS = COMPLETE | _kinds(incomplete, "hidden_species delayed white_noise shuffled")


def draw(kind: str, seed: int) -> Case:
    return KINDS[kind](np.random.default_rng([seed, *kind.encode()]))
