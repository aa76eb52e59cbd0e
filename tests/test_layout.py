"""The rules of CONTRIBUTING.md that import-linter does not hold."""

from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_folder_has_more_than_twelve_modules():
    files = [
        path for top in ("torchqst", "tests", "scripts") for path in (ROOT / top).rglob("*.py")
    ]
    sizes = Counter(path.parent for path in files)
    assert {folder: size for folder, size in sizes.items() if size > 12} == {}
