"""Which move the search makes next. docs/solvers.md tells the same in words."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from torchqst.solvers.likelihood import decisions
from torchqst.solvers.likelihood.fitter import TRIAL
from torchqst.solvers.likelihood.moves import bonds, correlations, mixing, starts
from torchqst.solvers.likelihood.progress import Moving, Progress

# A cat state needs κ = 2. Far above that, one more fit to look for it costs too much.
_CAT_KAPPA = 4


class Step(NamedTuple):
    move: Callable[[Progress, str], Moving]
    slot: str
    #: What the move's result depends on. It is not made twice from the same.
    given: object = ""

    @property
    def key(self) -> str:
        return f"{self.move.__name__} {self.slot} {self.given}"


def next_step(progress: Progress) -> Step | None:
    if "final" in progress.fits:
        return None
    return next((step for step in _steps(progress) if step.key not in progress.tried), None)


def _steps(progress: Progress) -> Iterator[Step]:
    """All that apply now, the most urgent first."""
    fits, is_free = progress.fits, progress.kraus is None
    if progress.fitter.held_out is None:
        yield Step(starts.only_fit, "final")
        return
    if "product" not in fits:
        yield Step(starts.product, "product")
    if progress.cap > 1 and progress.fitter.problem.data.n > 1:
        if "best" not in fits:
            yield Step(starts.first, "best")
        if is_free and not progress.penalty and "chain" not in fits and not progress.is_tiny:
            yield Step(mixing.separate_noise, "best")
        if "chain" in fits and "mixed" not in progress.flags:
            yield from _reshaping(progress, "chain")
    if is_free and "evident" not in progress.flags:
        yield Step(mixing.purify, "product")
    if "best" in fits:
        if fits["best"].tolerance > TRIAL * progress.fitter.options.tolerance:
            yield Step(mixing.polish, "best")
        yield from _mixing(progress)
        if fits["best"].size.kraus > 1 or "chain" not in fits or "mixed" in progress.flags:
            yield from _reshaping(progress, "best")
        may_shrink = not progress.kappa and "full" not in progress.flags
        if may_shrink and fits["best"] is not fits.get("chain"):
            yield Step(bonds.shrink, "best", _shape(progress))
    yield Step(starts.finish, "final")


def _shape(progress: Progress) -> int:
    return hash(progress.fits["best"].size.bonds)


def _reshaping(progress: Progress, slot: str) -> Iterator[Step]:
    """Once a scan has shown nothing that is lost, the next waits until the bonds have grown."""
    fit = progress.fits[slot]
    mended = sum(e["kept"] and e["move"] in ("tilt", "wire") for e in progress.log)
    yield Step(correlations.tilt_to_lost, slot, mended)
    if not progress.kappa and "out of reach" not in progress.flags and progress.is_correlated(fit):
        larger = bonds.larger_bonds(progress, slot)
        if larger != fit.size.bonds:
            yield Step(bonds.grow, slot, (hash(larger), fit.loss))
    if "out of reach" not in progress.flags:
        yield Step(correlations.repair, slot, fit.loss)


def _may_be_a_cat(progress: Progress) -> bool:
    chain = progress.fits.get("chain")
    return chain is not None and chain.size.kappa <= _CAT_KAPPA


def _mixing(progress: Progress) -> Iterator[Step]:
    fit, shape = progress.fits["best"], _shape(progress)
    if progress.kraus is None and not fit.size.penalty:
        yield Step(mixing.purify, "best")
        if fit.size.noise == "depolarizing":
            yield Step(mixing.free_channels, "best")
        elif fit.size.noise == "none" and _may_be_a_cat(progress):
            yield Step(mixing.dephase, "best")
        if not mixing.is_pure(fit):
            yield Step(mixing.mix, "best", shape)
    is_noisy = decisions.needs_penalty(progress.signal(fit), mixing.is_pure(fit))
    # A penalty would pull whatever the settings leave open away from the target that was asked for.
    if progress.penalty is None and not progress.from_target and (fit.size.penalty or is_noisy):
        yield Step(mixing.penalize, "best", shape)
