"""What a reconstruction returns: it holds, prints, saves and loads."""

from torchqst.result.files import FORMAT_VERSION
from torchqst.result.value import Result

__all__ = ["FORMAT_VERSION", "Result"]
