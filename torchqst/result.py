"""What a reconstruction returns."""

from dataclasses import asdict, dataclass, field
from typing import Any

from torchqst.analysis.comparison import Comparison, compare
from torchqst.errors import Notice
from torchqst.measurement import Counts
from torchqst.solvers.base import Fit, Method, Problem, Scores
from torchqst.tensor import MPO, PurifiedMPO

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """A fitted state, and the account of how good it is. Printing it gives a short summary."""

    state: MPO
    #: The purification of a state that is positive by construction.
    purification: PurifiedMPO | None
    data: Counts
    solver: str
    #: The sizes and strengths that the solver used, chosen or given.
    choices: dict[str, float]
    scores: Scores
    target: Comparison | None
    warnings: list[Notice]
    seconds: float
    #: What each epoch logged.
    history: list[dict[str, float]] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """The content of result.json."""
        return {
            "format_version": FORMAT_VERSION,
            "n": self.state.n,
            "d": self.state.d,
            "shots": self.data.shots,
            "solver": self.solver,
            "bond_dims": self.state.bond_dims,
            "purity": self.state.purity(),
            "seconds": self.seconds,
            "epochs": len(self.history),
            "choices": self.choices,
            "scores": asdict(self.scores),
            "warnings": [asdict(warning) for warning in self.warnings],
            **(
                {"target": asdict(self.target) | {"fidelity_interval": None}} if self.target else {}
            ),
        }

    def __repr__(self) -> str:
        scores, target = self.scores, self.target
        chosen = ", ".join(f"{name} {value:g}" for name, value in self.choices.items())
        lines = [
            f"data      {self.data}",
            f"fit       {self.solver} in {self.seconds:.1f} s: {chosen}; purity {self.state.purity():.4g}",
            f"loss      {scores.fit:.6g}; product of marginals {scores.product:.6g}; maximally mixed {scores.mixed:.6g}",
            f"          ({scores.measure}, on the {'held-out' if scores.held_out else 'fitted'} shots)",
        ]
        if target:
            lines.append(
                f"error     {target.relative_error:.3g} relative ({target.frobenius_error:.3g} absolute); "
                f"product of marginals {target.product_relative_error:.3g}; maximally mixed {target.mixed_relative_error:.3g}"
            )
            if target.fidelity is not None:
                lines.append(f"fidelity  {target.fidelity:.4f}")
        lines += [f"warning   [{warning.code}] {warning.message}" for warning in self.warnings]
        return "\n".join(lines)


def conclude(
    problem: Problem,
    method: Method,
    fit: Fit,
    *,
    target: MPO | None,
    history: list[dict[str, float]],
    seconds: float,
) -> Result:
    """The result of a fit. The target comes in here, after the solver has finished."""
    positive = fit.purification is not None
    return Result(
        state=fit.state,
        purification=fit.purification,
        data=problem.data,
        solver=method.name,
        choices=fit.choices,
        scores=fit.scores,
        target=None
        if target is None
        else compare(fit.state, target, problem.data, positive=positive),
        warnings=fit.warnings,
        seconds=seconds,
        history=history,
    )
