"""Qiskit's circuits and results."""
