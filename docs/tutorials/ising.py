"""The Gibbs state of an Ising chain, H = -Σ J_j·Z_j·Z_{j+1} - Σ h_j·X_j, with unknown J and h."""

import torch

import torchqst as qst

IDENTITY = torch.eye(2, dtype=torch.float64)
X = IDENTITY.flip(0)
Z = torch.diag(IDENTITY[0] - IDENTITY[1])
# The share of the field in each outer layer that gives the least Trotter error.
OUTER = 0.1932


class Ising(qst.Model):
    """ρ ∝ A·A†, with A = exp(-βH/2) as three layers of fields around two of couplings."""

    def __init__(self, n: int, beta: float = 0.5) -> None:
        super().__init__()
        self.beta = beta
        self.coupling = torch.nn.Parameter(torch.ones(n - 1))
        self.field = torch.nn.Parameter(torch.ones(n))

    def forward(self) -> qst.PurifiedMPO:
        # exp(t·X) ∝ 1 + tanh(t)·X
        outer, inner = (
            IDENTITY + torch.tanh(share * self.beta / 2 * self.field)[:, None, None] * X
            for share in (OUTER, 1 - 2 * OUTER)
        )
        # exp(t·ZZ) ∝ 1 + tanh(t)·ZZ: a bond of 2, whose second channel has a Z on both its sites.
        weights = torch.nn.functional.pad(torch.tanh(self.beta / 4 * self.coupling), (0, 1))
        left = torch.stack([IDENTITY, Z])
        right = torch.stack([IDENTITY.expand_as(outer), weights[:, None, None] * Z], dim=1)
        zz = torch.einsum("aij,sbjk->saikb", left, right)
        half = torch.einsum("sij,sajkb->saikb", outer, zz)
        cores = torch.einsum("saijb,sjk,sclkd->sacilbd", half, inner, half).reshape(-1, 4, 2, 2, 4)
        cores = list(cores)
        cores[0] = cores[0][:1]
        cores[-1] = cores[-1][..., :1]
        return qst.PurifiedMPO(cores)
