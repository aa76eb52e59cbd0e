"""The import paths that earlier releases offered, for modules that have moved since.

Programs import them, and stored runs name them as `_target_`s. Each is an alias of today's module.
"""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import CodeType, ModuleType
from typing import Any

MOVED = {
    "torchqst.analysis.bounds": "torchqst.analysis.theory.bounds",
    "torchqst.analysis.diagnostics": "torchqst.analysis.checks.goodness_of_fit",
    "torchqst.analysis.peak": "torchqst.analysis.theory.largest_probability",
    "torchqst.cli.main": "torchqst.cli.commands.reconstruct",
    "torchqst.cli.report": "torchqst.cli.commands.report",
    "torchqst.cli.simulate": "torchqst.cli.commands.simulate",
    "torchqst.io.target": "torchqst.io.targets",
    "torchqst.io.vectors": "torchqst.io.povm_files",
    "torchqst.measurement.povm": "torchqst.measurement.base",
}


def current_path(target: str) -> str:
    """Today's dotted path of a function or class."""
    module, dot, name = target.rpartition(".")
    return MOVED.get(module, module) + dot + name


def moved_modules(package: str) -> Callable[[str], ModuleType]:
    """A `__getattr__` for `package`, by which its moved modules stay attributes of it."""

    def get(name: str) -> ModuleType:
        if f"{package}.{name}" not in MOVED:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return import_module(f"{package}.{name}")

    return get


class _Aliases(MetaPathFinder, Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self, origin=name) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])

    def get_code(self, name: str) -> CodeType:
        """For `python -m`."""
        spec: Any = find_spec(MOVED[name])
        code: CodeType = spec.loader.get_code(spec.name)
        return code


def install() -> None:
    sys.meta_path.append(_Aliases())
