"""Every docstring's example runs, and every public function explains its arguments."""

import ast
import doctest
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxperturb as jp

PACKAGE = Path(jp.__file__).parent


def docstrings(node, name):
    """From the source, which also finds those that a decorator hides."""
    if text := ast.get_docstring(node):
        yield name, text, node.body[0].lineno
    for child in node.body:
        if isinstance(child, ast.FunctionDef | ast.ClassDef):
            yield from docstrings(child, f"{name}.{child.name}")


def examples():
    for path in sorted(PACKAGE.rglob("*.py")):
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        for name, text, line in docstrings(ast.parse(path.read_text("utf-8")), module):
            if ">>>" in text:
                yield pytest.param(name, text, path, line, id=name)


def public(kind):
    for name in jp.__all__:
        value = getattr(jp, name)
        if inspect.ismodule(value):
            members = {f"{name}.{member}": getattr(value, member) for member in value.__all__}
        else:
            members = {name: value}
        yield from (pytest.param(item, id=label) for label, item in members.items() if kind(item))


def is_function(value):
    return inspect.isfunction(inspect.unwrap(value))


def explained(text):
    """The words in backticks, and those that head an entry such as `low, high: The ends.`"""
    quoted = re.findall(r"`([^`]+)`", text)
    heads = re.findall(r"^ +([\w*, ]+):", text, re.MULTILINE)
    return set(re.findall(r"\w+", " ".join(quoted + heads)))


@pytest.mark.parametrize(("name", "text", "path", "line"), list(examples()))
def test_example_gives_what_it_shows(name, text, path, line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"jp": jp, "np": np, "jax": jax, "jnp": jnp, "key": jax.random.key(0)}
    test = doctest.DocTestParser().get_doctest(text, names, name, str(path), line - 1)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    report = []
    if runner.run(test, out=report.append).failed:
        pytest.fail("".join(report), pytrace=False)


@pytest.mark.parametrize("function", list(public(is_function)))
def test_function_names_each_argument(function):
    text = inspect.getdoc(function)
    assert text, "no docstring"
    assert not set(inspect.signature(function).parameters) - explained(text)


@pytest.mark.parametrize("cls", list(public(inspect.isclass)))
def test_class_has_a_docstring_of_its_own(cls):
    # A dataclass without one is given its signature.
    assert cls.__doc__ and not cls.__doc__.startswith(f"{cls.__name__}(")
