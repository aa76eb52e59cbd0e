"""Gibbs states by many small steps of imaginary time, whose error is far below shot noise."""

import numpy as np

import torchqst as qst

_X, _Y, _Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_STEPS = 16


def ising(beta: float, zz: np.ndarray, x: np.ndarray, yy: float = 0.0) -> qst.MPO:
    """For H = -Σ zz_j·Z_j·Z_{j+1} - Σ x_j·X_j - yy·Σ Y_j·Y_{j+1}."""
    step = beta / 2 / _STEPS
    fields = [(np.eye(2) + np.tanh(step / 2 * h) * _X)[None, :, :, None] for h in x]
    couplings = [_layer(_Z, step * zz), _layer(_Y, np.full(len(zz), step * yy))]
    half = [np.eye(2)[None, :, :, None]] * len(x)
    for _ in range(_STEPS):
        for layer in (fields, *couplings, fields):
            joined = [
                np.einsum("aijb,cjkd->acikbd", a, b) for a, b in zip(layer, half, strict=True)
            ]
            half = [c.reshape(c.shape[0] * c.shape[1], 2, 2, -1) for c in joined]
        # An MPO is Hermitian, as only a whole step is.
        half = [core.numpy() for core in qst.MPO(half).truncate(cutoff=1e-6).cores]
    return qst.PurifiedMPO(half).to_mpo().truncate(cutoff=1e-5)


def _layer(pauli: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
    """Π_j (1 + tanh(t_j)·P_j·P_{j+1})"""
    cores = [
        np.array([[np.eye(2), w * pauli], [pauli, w * np.eye(2)]]).transpose(0, 2, 3, 1)
        for w in [*np.tanh(times), 0]
    ]
    return [cores[0][:1], *cores[1:-1], cores[-1][..., :1]]
