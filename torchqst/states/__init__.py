"""States to simulate or to compare with. Each function returns an MPO of trace 1."""

from torchqst.states.chains import ising, thermal, xxz
from torchqst.states.channels import add_noise, rotate
from torchqst.states.circuits import brickwork
from torchqst.states.named import cluster, ghz, maximally_mixed, product, w
from torchqst.states.random import random_mpdo, random_mps

__all__ = [
    "add_noise",
    "brickwork",
    "cluster",
    "ghz",
    "ising",
    "maximally_mixed",
    "product",
    "random_mpdo",
    "random_mps",
    "rotate",
    "thermal",
    "w",
    "xxz",
]
