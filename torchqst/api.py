"""The reconstruction in one call."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import torch

from torchqst import limits, validate
from torchqst.analysis.quantities import Observables
from torchqst.devices import usable_device
from torchqst.errors import InputError
from torchqst.io import as_counts
from torchqst.io.targets import read_target
from torchqst.measurement import Counts
from torchqst.pipeline import SPLITS, Pipeline, check_splits
from torchqst.result import Result
from torchqst.solvers import MLE, PGD, PSGD
from torchqst.solvers.base import Method, Problem
from torchqst.solvers.initialization import (
    AutoInit,
    GivenInit,
    Init,
    RandomInit,
    SpectralInit,
    TargetInit,
)
from torchqst.solvers.schedules import Constant, Geometric, LineSearch, Schedule
from torchqst.tensor import MPO, PurifiedMPO

T = TypeVar("T")

_SOLVERS: dict[str, Callable[[], Method]] = {"mle": MLE, "pgd": PGD, "psgd": PSGD}
_INITS: dict[str, Callable[[], Init]] = {
    "auto": AutoInit,
    "random": RandomInit,
    "spectral": SpectralInit,
    "target": TargetInit,
}
_SCHEDULES: dict[str, Callable[[], Schedule]] = {
    "line_search": LineSearch,
    "geometric": Geometric,
    "constant": Constant,
}


def _named(name: str, value: str | T, options: Mapping[str, Callable[[], T]], method: str) -> T:
    if isinstance(value, str) or not hasattr(value, method):
        return options[validate.choice(name, value, options)]()
    return value


def make_problem(
    data: Counts,
    *,
    max_bond: int | str = "auto",
    seed: int = 0,
    device: str | torch.device = "cpu",
    init: str | Init | MPO | PurifiedMPO = "auto",
    schedule: str | Schedule = "line_search",
) -> Problem:
    """The arguments of `reconstruct` that all solvers share, checked."""
    if not isinstance(data, Counts):
        raise InputError(
            f"data must be Counts, as read_measurements gives, not {type(data).__name__}."
        )
    bond = validate.integer_or_auto("max_bond", max_bond)
    return Problem(
        data,
        bond and validate.integer("max_bond", bond, maximum=limits.MAX_BOND),
        validate.integer("seed", seed, minimum=0),
        usable_device(device),
        GivenInit(init)
        if isinstance(init, MPO | PurifiedMPO)
        else _named("init", init, _INITS, "state"),
        _named("schedule", schedule, _SCHEDULES, "step_size"),
    )


def reconstruct(
    data: Any,
    *,
    solver: str | Method = "mle",
    max_bond: int | str = "auto",
    seed: int = 0,
    device: str | torch.device = "cpu",
    init: str | Init | MPO | PurifiedMPO = "auto",
    schedule: str | Schedule = "line_search",
    target: Any = None,
    observables: Observables = None,
    intervals: bool = True,
    splits: int = SPLITS,
    order: str | Iterable[int] = "given",
    target_order: str = "given",
    target_conjugate: bool = False,
    progress: bool = True,
) -> Result:
    """Fit an MPO to counts. The `torchqst` command gives the same numbers for the same seed.

    `data` is Counts, or a file, a list of files, a dict or a DataFrame: see `io.as_counts`.
    `solver` is "mle", "pgd" or "psgd", or options such as `MLE(kraus=1)`. `max_bond` bounds the
    MPO's bond; "auto" chooses it on held-out shots. `target` is only compared with.

    `observables` are expressions such as "Z0 Z1" or "entropy(0-3)", in a list or by name.
    `intervals=False` skips the error bars, which refit the two halves of the data `splits` times.

    >>> import torchqst as qst
    >>> data = qst.simulate(qst.states.w(4), qst.povms.local_sic(4), 5000)
    >>> qst.reconstruct(data).state.expectation("ZZZZ") < -0.9
    True
    """
    data = as_counts(data)
    method = _named("solver", solver, _SOLVERS, "start")
    problem = make_problem(
        data, max_bond=max_bond, seed=seed, device=device, init=init, schedule=schedule
    )
    state, notices = (
        (None, [])
        if target is None
        else read_target(target, n=data.n, d=data.d, order=target_order, conjugate=target_conjugate)
    )
    return Pipeline.of(
        problem,
        method,
        order=order,
        target=state,
        observables=observables,
        intervals=validate.flag("intervals", intervals),
        splits=check_splits("splits", splits),
        progress=validate.flag("progress", progress),
        notices=notices,
    ).run()
