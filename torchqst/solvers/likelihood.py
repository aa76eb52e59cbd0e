"""The negative log-likelihood of counts."""

import torch
from torch import Tensor

from torchqst.measurement import Counts
from torchqst.solvers.group import Group
from torchqst.solvers.isometry import Isometries

# With more shots a row than this, float32 would limit the fit, and float64 costs little.
_SINGLE_PRECISION_SHOTS = 100


class Likelihood:
    """All values are in nats a shot, and all `train`s are stacked."""

    def __init__(
        self, data: Counts, device: torch.device, group: Group, precision: str = "auto"
    ) -> None:
        self.data, self.group = data, group
        if precision == "auto":
            precision = "double" if data.shots > _SINGLE_PRECISION_SHOTS * len(data) else "single"
        self.dtype = torch.float64 if precision == "double" else torch.float32
        self.rows, self.frequencies = group.rows(
            data.povm, data.setting, data.outcomes, data.counts / data.shots, device
        )

    def value(self, train: Tensor) -> float:
        return -float(self.group.sum(self.frequencies @ self.rows.log_values(train.to(self.dtype))))

    def standard_error(self, a: Tensor, b: Tensor) -> float:
        """That of value(a) - value(b), as an estimate of the same for unlimited shots."""
        difference = self.rows.log_values(a.to(self.dtype)) - self.rows.log_values(b.to(self.dtype))
        moments = torch.stack([difference, difference**2]) @ self.frequencies
        mean, square = self.group.sum(moments).tolist()
        return (max(square - mean**2, 0) / self.data.shots) ** 0.5

    def objective(self, model: Isometries, penalty: float, x: Tensor) -> tuple[float, Tensor]:
        """The value plus penalty·correlation / M at the parameters `x`, and its gradient."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            train = model.train(x)
            total, slope = self.rows.log_likelihood(train.detach().to(self.dtype), self.frequencies)
            # This has the loss's gradient. Passing `slope` as grad_outputs would import SymPy.
            linear = -(train * slope).sum()
            if penalty:
                # Each process adds its share, since the sum over them comes last.
                cost = model.correlation(train) * (penalty / self.data.shots / self.group.size)
                linear, total = linear + cost, total - cost.detach()
            (gradient,) = torch.autograd.grad(linear, x)
        both = self.group.sum(torch.cat([gradient, -total[None]]))
        return float(both[-1]), both[:-1]
