"""The estimators that are known by name. Nothing here loads JAX, so `--help` stays instant."""

import pkgutil

# A path is imported on first use.
_ESTIMATORS: dict[str, str | type] = {
    "statespace": "jaxperturb.inference.statespace.estimator:StateSpace",
    "smap": "jaxperturb.inference.smap.estimator:SMap",
    "latent": "jaxperturb.inference.latent.estimator:LatentODE",
}
_BUILT_IN = frozenset([*_ESTIMATORS, "auto"])


def _kind(entry: str | type) -> str:
    return entry.rpartition(":")[2] if isinstance(entry, str) else entry.__name__


def register_estimator(name: str, estimator: type) -> None:
    """Make an `Estimator` of your own known to `analyze(method=name)` and to `load_fit`.

    Args:
        name: What to call it. Registering a name again replaces it, as a rerun cell expects.
        estimator: The class. Saved fits record its `__name__`, so keep that.
    """
    if not (isinstance(estimator, type) and hasattr(estimator, "suggest")):
        raise TypeError(f"estimator must be a subclass of jp.Estimator, got {estimator!r:.80}")
    if name in _BUILT_IN:
        raise ValueError(f"the name {name!r} belongs to a built-in method; choose another")
    for other, entry in _ESTIMATORS.items():
        if other != name and _kind(entry) == estimator.__name__:
            raise ValueError(f"a class called {_kind(entry)} is already registered, as {other!r}")
    _ESTIMATORS[name] = estimator


def method_names() -> list[str]:
    return list(_ESTIMATORS)


def estimator_named(name: str) -> type:
    entry = _ESTIMATORS[name]
    return pkgutil.resolve_name(entry) if isinstance(entry, str) else entry


def name_of_kind(kind: str) -> str | None:
    """The method whose class has this name, as a saved fit records it."""
    return next((name for name, entry in _ESTIMATORS.items() if _kind(entry) == kind), None)


def registered_kind(estimator: type) -> str | None:
    """The name of the class, or of its nearest base, that is registered."""
    return next((base.__name__ for base in estimator.__mro__ if name_of_kind(base.__name__)), None)
