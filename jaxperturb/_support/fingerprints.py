"""A digest of what a function computes that is the same in every process."""

import functools
import hashlib
import re
from collections.abc import Callable

import jax
from jax.core import Tracer
from jax.extend.core import Jaxpr, Literal
from jaxtyping import PyTree

from .tracing import digest, nested_programs

_DEFINITION = re.compile(r'^  func\.func (?:public |private )?(@"[^"]*"|@[^\s(]+)', re.MULTILINE)
_CALL = re.compile(r'(?<![\w])call (@"[^"]*"|@[^\s(]+)')


def _arrays_digest(program: Jaxpr) -> bytes:
    """Newer JAX passes large constants to the compiled program as arguments, unseen in its text."""

    @functools.cache
    def of(jaxpr: Jaxpr) -> bytes:
        # A solver's settings can hold the leftovers of a trace, which are not data.
        parts = [digest(x) for x in getattr(jaxpr, "consts", ()) if not isinstance(x, Tracer)]
        for equation in jaxpr.eqns:
            parts += [digest(v.val) for v in equation.invars if isinstance(v, Literal)]
            parts += map(of, nested_programs(equation))
        return hashlib.sha256(b"".join(parts)).digest()

    return of(program)


def fingerprint(function: Callable[..., PyTree], *like: PyTree) -> str:
    """A digest of the StableHLO and the arrays that the compiler would get.

    That is every operation, type and constant, however deeply nested, but not the Python code of
    a callback. It changes with the version of JAX and with the kind of device.
    """
    traced = jax.jit(lambda *xs: function(*xs), keep_unused=True).trace(*like)
    text = traced.lower().as_text()
    module, _, resources = text.partition("\n}\n")
    _, *pieces = _DEFINITION.split(module)
    bodies = dict(zip(pieces[::2], pieces[1::2], strict=True))

    # Inner functions are known by their contents: their names, and whether two equal ones were
    # merged, depend on what else the process has traced.
    @functools.cache
    def contents(name: str) -> str:
        body = _CALL.sub(lambda call: contents(call[1]), bodies[name].strip())
        return hashlib.sha256(body.encode()).hexdigest()

    code = (contents("@main") + resources).encode()
    return hashlib.sha256(code + _arrays_digest(traced.jaxpr.jaxpr)).hexdigest()
