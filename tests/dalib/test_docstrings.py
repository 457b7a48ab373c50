"""The public names say what they take, and their examples run."""

import doctest
import inspect

import pytest

import assimd
import dalib

PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (dalib, assimd)
    for name in package.__all__
    if callable(getattr(package, name))
}
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_and_its_methods_have_docstrings(name):
    value = PUBLIC[name]
    assert value.__doc__
    if inspect.isclass(value) and not hasattr(value, "model_fields"):
        methods = [m for key, m in vars(value).items() if inspect.isfunction(m) and key[0] != "_"]
        assert [method.__name__ for method in methods if not method.__doc__] == []


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_names_its_parameters_and_has_an_example_that_runs(name):
    function = PUBLIC[name]
    assert [
        key for key in inspect.signature(function).parameters if key not in function.__doc__
    ] == []
    names = function.__globals__ | {"dalib": dalib}
    (examples,) = doctest.DocTestFinder().find(function, globs=names)
    outcome = doctest.DocTestRunner().run(examples)
    assert outcome.attempted and not outcome.failed
