"""The examples in docstrings have `qst` and `np`, and a directory of their own."""

import numpy
import pytest

import torchqst


@pytest.fixture(autouse=True)
def _examples(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(qst=torchqst, np=numpy)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
