"""Experiments with exposure, background and correlated readout, and their coverage."""
