"""The snippets of docs/designs.md and docs/states.md, which assert what the pages say."""

import pytest

from tests.io.test_manual import blocks


@pytest.mark.parametrize("page", ["designs.md", "states.md"])
def test_snippets_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    snippets = blocks(page, "python")
    assert snippets and all("assert " in snippet for snippet in snippets)
    exec("\n".join(snippets), {})
