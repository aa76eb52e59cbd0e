"""A state to compare with, in whatever form the user has it."""

from torchqst.io.targets.conventions import conjugated, renumbered, reversed_sites
from torchqst.io.targets.read import (
    GivenTarget,
    given_target,
    load_target,
    read_target,
    state_from_numpy,
)

__all__ = [
    "GivenTarget",
    "conjugated",
    "given_target",
    "load_target",
    "read_target",
    "renumbered",
    "reversed_sites",
    "state_from_numpy",
]
