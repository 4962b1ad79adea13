"""From the models' evidence to their weights."""

from collections.abc import Sequence

import numpy as np

from .contenders import Contender

# Laplace's method errs by a few units of log evidence, so differences count for this much.
_TRUST_IN_EVIDENCE = 0.5
# The evidence overrates the model that suits the past best, so forecasts are pooled more evenly.
_TRUST_FOR_FORECASTS = 0.1
# Of an account, among all; and of a model, beside the best of its account.
_LEAST_WEIGHT, _LEAST_ODDS = 0.06, 0.15


def _odds(field: Sequence[Contender], trust: float) -> np.ndarray:
    log_evidence = np.array([contender.log_evidence for contender in field])
    return np.exp(trust * (log_evidence - log_evidence.max()))


def _shares(odds: np.ndarray) -> np.ndarray:
    odds = odds * (odds >= min(_LEAST_WEIGHT * odds.sum(), 1))
    return odds / odds.sum()


def weights_of(field: Sequence[Contender]) -> np.ndarray:
    """An account weighs as much as its best model, and its models share that.

    Near an equilibrium all shapes of dynamics fit alike. Weighed one by one, they would crowd out
    a rival account that was tried in only one shape, though it may give quite other rates.
    """
    odds, weights = _odds(field, _TRUST_IN_EVIDENCE), np.zeros(len(field))
    accounts = [contender.form.account for contender in field]
    groups = [np.array([a == account for a in accounts]) for account in dict.fromkeys(accounts)]
    shares = _shares(np.array([odds[group].max() for group in groups]))
    for group, share in zip(groups, shares, strict=True):
        if share:
            kept = group & (odds >= _LEAST_ODDS * odds[group].max())
            weights[kept] = share * odds[kept] / odds[kept].sum()
    least = np.array([contender.least_weight for contender in field])
    return least + (1 - least.sum()) * weights


def weighed(field: Sequence[Contender]) -> tuple[list[Contender], np.ndarray]:
    """The models and their weights, with those that have none moved to the end."""
    weights = weights_of(field)
    order = np.argsort(weights == 0, kind="stable")
    return [field[i] for i in order], weights[order]


def in_the_running(field: Sequence[Contender]) -> int:
    """How many models would carry weight, if each were weighed on its own."""
    return int(np.count_nonzero(_shares(_odds(field, _TRUST_IN_EVIDENCE))))


def forecast_weights(field: Sequence[Contender]) -> np.ndarray:
    return _shares(_odds(field, _TRUST_FOR_FORECASTS))
