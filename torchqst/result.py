"""What a reconstruction returns."""

import math
import textwrap
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

from torchqst.analysis.checks.goodness_of_fit import GoodnessOfFit
from torchqst.analysis.comparison import Comparison
from torchqst.analysis.direct.local import Table
from torchqst.analysis.intervals.estimate import Estimate, with_interval
from torchqst.analysis.intervals.samples import Interval
from torchqst.analysis.intervals.uncertainty import Uncertainty, bits, estimate
from torchqst.analysis.observables import entropy_by_cut
from torchqst.errors import Notice
from torchqst.measurement import Counts
from torchqst.solvers.base import Scores, SiteNoise
from torchqst.tensor import MPO, PurifiedMPO

FORMAT_VERSION = 1
_PRINTED_OBSERVABLES, _ALIGNED_NAME = 20, 30
_WRAPPER = textwrap.TextWrapper(100, subsequent_indent=" " * 10, break_on_hyphens=False)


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
    #: The time of the fit, and of all that followed it.
    seconds: float
    analysis_seconds: float = 0.0
    #: What each epoch logged.
    history: list[dict[str, float]] = field(default_factory=list)
    observables: dict[str, Estimate] = field(default_factory=dict)
    #: The 95% intervals for the purities of the first 1, 2, ..., n sites.
    purity_intervals: list[Interval] | None = None
    goodness_of_fit: GoodnessOfFit | None = None
    #: Local "expectations" and "purities", fitted and direct.
    direct: dict[str, Table] = field(default_factory=dict)
    _uncertainty: Uncertainty | None = None
    #: The model that maximum likelihood chose, each comparison that it made, and why it ended.
    search: dict[str, Any] | None = None
    #: Each site's error rate and the pure state under the noise, where the data fix them.
    noise: SiteNoise | None = None
    started_from_target: bool = False

    @property
    def order(self) -> list[int]:
        """The sites along the fitted chain."""
        return self.state.order

    def estimate(self, observable: str | Callable[[MPO], Any]) -> Estimate:
        """Any number with its error bar: an expression such as "X0 X1", or a function of an MPO.

        >>> import torchqst as qst
        >>> result = qst.reconstruct(qst.simulate(qst.states.w(3), qst.povms.local_sic(3), 5000))
        >>> low, high = result.estimate("entropy(0)").interval
        >>> 0.7 < low < high < 1
        True
        """
        return estimate(observable, self.state, self.data, self._uncertainty)

    def to_dict(self) -> dict[str, Any]:
        """The content of result.json; docs/results.md lists the keys."""
        intervals, test = self.purity_intervals, self.goodness_of_fit
        entropies = entropy_by_cut(self.state).tolist()
        logged = dict.fromkeys(name for epoch in self.history for name in epoch)
        content = {
            "format_version": FORMAT_VERSION,
            "n": self.state.n,
            "d": self.state.d,
            "shots": self.data.shots,
            "data": repr(self.data),
            "solver": self.solver,
            "order": self.order,
            "started_from_target": self.started_from_target,
            "bond_dims": self.state.bond_dims,
            "purity": self.state.purity(),
            "purity_interval": intervals and intervals[-1],
            "seconds": self.seconds,
            "analysis_seconds": self.analysis_seconds,
            "epochs": len(self.history),
            "choices": self.choices,
            "search": self.search,
            "noise": self.noise
            and {"channel": self.noise.channel, "error_rates": self.noise.error_rates},
            "scores": asdict(self.scores),
            "warnings": [asdict(warning) for warning in self.warnings],
            **({"target": asdict(self.target)} if self.target else {}),
            "observables": {name: asdict(found) for name, found in self.observables.items()},
            "entropy_by_cut": {
                "value": entropies,
                "low": [bits(high) for _, high in intervals] if intervals else None,
                "high": [bits(low) for low, _ in intervals] if intervals else None,
            },
            "goodness_of_fit": test and asdict(test),
            "direct": {name: asdict(table) for name, table in self.direct.items()},
            "history": {name: [epoch.get(name) for epoch in self.history] for name in logged},
        }
        plain: dict[str, Any] = _plain(content)
        return plain

    def __repr__(self) -> str:
        scores, target = self.scores, self.target
        chosen = ", ".join(f"{name} {value:g}" for name, value in self.choices.items())
        shots = "held-out" if scores.held_out else "fitted"
        lines = [
            f"data      {self.data}",
            f"fit       {self.solver} in {self.seconds:.1f} s: {chosen}",
            f"loss      {scores.fit:.6g}; {_baselines(scores.product, scores.mixed, 6)}",
            f"          ({scores.measure}, on the {shots} shots)",
        ]
        if self.started_from_target:
            lines.insert(
                2, "          started from the target, which may draw it towards the target"
            )
        if self.order != sorted(self.order):
            lines[1:1] = _WRAPPER.wrap(f"order     {self.order}")
        if self.data.reading:
            lines[1:1] = _WRAPPER.wrap(f"read      {self.data.reading}")
        if self.noise and (rates := [rate for rate in self.noise.error_rates if rate is not None]):
            worst = self.noise.error_rates.index(max(rates))
            mean = sum(rates) / len(rates)
            lines.append(
                f"noise     {mean:.2%} errors a site; at most {max(rates):.2%}, on site {worst}"
            )
        if target:
            lines.append(
                f"error     {target.relative_error:.3g} relative ({target.frobenius_error:.3g} "
                "absolute); "
                + _baselines(target.product_relative_error, target.mixed_relative_error, 3)
            )
            lines.append(f"fidelity  {_fidelity(target, self.purity_intervals is not None)}")
            lines += _direct(target)
        interval = self.purity_intervals[-1] if self.purity_intervals else None
        lines.append(f"purity    {with_interval(self.state.purity(), interval)}")
        named = list(self.observables.items())
        shown = named[:_PRINTED_OBSERVABLES]
        width = max([8, *(len(name) for name, _ in shown if len(name) <= _ALIGNED_NAME)])
        lines += [f"{name:{width}}  {found}" for name, found in shown]
        if len(named) > _PRINTED_OBSERVABLES:
            lines.append(f"          and {len(named) - _PRINTED_OBSERVABLES} more observables")
        for warning in self.warnings:
            lines += _WRAPPER.wrap(f"warning   [{warning.code}] {warning.message}")
        return "\n".join(lines)


def _fidelity(target: Comparison, with_intervals: bool) -> str:
    if target.fidelity is not None and with_intervals and target.fidelity_interval is None:
        return f"{target.fidelity:.4g} (no interval for a mixed target of dimension above 1,024)"
    if target.fidelity is not None:
        return with_interval(target.fidelity, target.fidelity_interval)
    if target.fidelity_interval is not None:
        low, high = target.fidelity_interval
        return f"none for a fit that is not positive (95%: {low:.4g} to {high:.4g})"
    return "none: with a mixed target it needs a positive fit of dimension up to 1,024"


def _direct(target: Comparison) -> list[str]:
    if target.direct_fidelity is not None:
        error = target.direct_standard_error
        return [f"          with no model, {target.direct_fidelity:.4g} ± {error:.2g}"]
    if target.fidelity_lower_bound is not None:
        error = target.fidelity_lower_bound_standard_error
        return [
            f"          with no model, at least {target.fidelity_lower_bound:.4g} ± {error:.2g}"
        ]
    return []


def _baselines(product: float, mixed: float, digits: int) -> str:
    return f"product of marginals {product:.{digits}g}; maximally mixed {mixed:.{digits}g}"


def _plain(value: Any) -> Any:
    """As JSON would give it back: lists for tuples, and None for a number that is not finite."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
