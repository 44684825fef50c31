"""The examples in the docstrings of the public surface."""

import doctest

import pytest

import petsc_podrecycle

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize("name", petsc_podrecycle.__all__)
def test_examples(name):
    public = getattr(petsc_podrecycle, name)
    example = doctest.DocTestParser().get_doctest(public.__doc__, {name: public}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
