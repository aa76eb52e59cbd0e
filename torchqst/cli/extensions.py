"""Finding the user's own classes and functions, which a config names as `_target_`s."""

import os
import pkgutil
import sys
from collections.abc import Iterator, Mapping
from importlib.machinery import PathFinder
from importlib.util import find_spec
from typing import Any

from torchqst.errors import InputError

_MOVED = {"torchqst.io.vectors.load_vectors": "torchqst.io.povm_files.load_vectors"}


def current_path(target: str) -> str:
    """Today's dotted path of a function or class that a stored run names."""
    return _MOVED.get(target, target)


def make_importable(config: object, sources: Mapping[str, str]) -> None:
    """Find the modules that `config` names beside the user's configs, or in the current directory.

    Python looks in neither when it runs an installed command. A folder joins the path only if it
    holds such a module, and comes last, so that its files hide no installed package.
    """
    folders = [sources[key] for key in ("config_dir", "config_path") if key in sources]
    for module in {target.partition(".")[0] for target in _targets(config)}:
        if module.isidentifier() and module not in sys.modules and find_spec(module) is None:
            holders = (f for f in (*folders, os.getcwd()) if PathFinder.find_spec(module, [f]))
            if (folder := next(holders, None)) is not None:
                sys.path.append(folder)


def _targets(node: object) -> Iterator[str]:
    if isinstance(node, dict):
        if isinstance(node.get("_target_"), str):
            yield node["_target_"]
        if isinstance(node.get("format"), str) and "." in node["format"]:  # data.format
            yield node["format"]
        node = list(node.values())
    if isinstance(node, list):
        for item in node:
            yield from _targets(item)


def find_target(key: str, target: object) -> Any:
    """The class or function at the dotted path `target`, which is the value of `key`."""
    try:
        found = pkgutil.resolve_name(current_path(str(target)))
    except (ImportError, ValueError, AttributeError) as error:
        raise InputError(
            f"{key}: {target!r} cannot be imported: {str(error).rstrip('.')}. Write MODULE.NAME, "
            "of a module that is installed, or lies in --config-dir or in the current directory."
        ) from error
    if not callable(found):
        raise InputError(f"{key}: {target!r} is no class or function. Write MODULE.NAME.")
    return found
