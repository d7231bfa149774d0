"""The examples in the public docstrings run, and print what they show."""

import doctest

import pytest

import bfi_flower

FINDER = doctest.DocTestFinder()
EXAMPLES = {
    found.name: found
    for name in bfi_flower.__all__
    for found in FINDER.find(getattr(bfi_flower, name), name)
    if found.examples
}


def run(example):
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example, clear_globs=False).failed == 0
    return example.globs


@pytest.fixture(scope="module")
def names():
    """What the package's own example defines. All the others go on from it."""
    return run(doctest.DocTestParser().get_doctest(bfi_flower.__doc__, {}, "bfi_flower", None, 0))


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_prints_what_it_shows(name, names):
    EXAMPLES[name].globs = dict(names)
    run(EXAMPLES[name])


def test_the_main_names_have_an_example():
    main = {"Study", "simulate", "fit_site", "combine", "Result", "Result.table", "Result.predict"}
    assert main <= set(EXAMPLES)
