"""States to simulate or to compare with.

Each function returns an MPO of trace 1, except that `graph`, `ring` and `stabilizer` return an MPS.
"""

from torchqst.states.chains import ising, thermal, xxz
from torchqst.states.channels import add_noise, rotate
from torchqst.states.circuits import brickwork
from torchqst.states.named import cluster, ghz, maximally_mixed, product, w
from torchqst.states.random import random_mpdo, random_mps
from torchqst.states.stabilizers import graph, ring, stabilizer

__all__ = [
    "add_noise",
    "brickwork",
    "cluster",
    "ghz",
    "graph",
    "ising",
    "maximally_mixed",
    "product",
    "random_mpdo",
    "random_mps",
    "ring",
    "rotate",
    "stabilizer",
    "thermal",
    "w",
    "xxz",
]
