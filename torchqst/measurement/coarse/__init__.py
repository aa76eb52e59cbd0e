"""Measurements that keep less than one outcome a site: a parity, or a click behind a projector."""

from torchqst.measurement.coarse.parities import PauliParities
from torchqst.measurement.coarse.projectors import Projectors

__all__ = ["PauliParities", "Projectors"]
