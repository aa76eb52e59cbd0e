"""Importing an SDK only when it is used."""

from importlib import import_module
from types import ModuleType

from torchqst.errors import QSTError


class MissingExtraError(QSTError, ImportError):
    """An optional package that is not installed."""


def require(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"this needs {error.name or module}, which is not installed. Install torchqst with "
            f"the extra that brings it: pip install '.[{extra}]' in a checkout."
        ) from error
