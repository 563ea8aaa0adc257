"""Every public function explains itself. Its example runs as a doctest."""

import inspect
import re

import pytest
from support import ROOT

import hdm_jax

FUNCTIONS = [name for name in hdm_jax.__all__ if inspect.isfunction(getattr(hdm_jax, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_names_and_documents_its_arguments_and_has_an_example(name):
    function = getattr(hdm_jax, name)
    text, arguments = inspect.getdoc(function), inspect.signature(function).parameters
    described = re.findall(r"^ +\**(\w+): ", text.partition("Args:")[2], re.MULTILINE)
    assert set(arguments) <= set(described)
    assert ">>> " in text.partition("Example:")[2]


@pytest.mark.parametrize("name", sorted(set(hdm_jax.__all__) - set(FUNCTIONS)))
def test_a_class_has_a_description_of_its_own(name):
    assert not getattr(hdm_jax, name).__doc__.startswith(f"{name}(")


def test_the_api_reference_lists_every_public_name():
    pages = "".join(path.read_text() for path in ROOT.glob("docs/api/*.md"))
    assert sorted(re.findall(r"^::: hdm_jax\.(\w+)$", pages, re.MULTILINE)) == sorted(
        hdm_jax.__all__
    )
