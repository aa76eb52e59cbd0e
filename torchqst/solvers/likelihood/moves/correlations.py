"""The moves that put in what the scan finds missing."""

from collections.abc import Generator

from torchqst.correlations.misfit import Misfit
from torchqst.solvers.likelihood import decisions
from torchqst.solvers.likelihood.fitter import ROUGH
from torchqst.solvers.likelihood.fitting import LikelihoodFit
from torchqst.solvers.likelihood.models.model import Chain
from torchqst.solvers.likelihood.moves import operators
from torchqst.solvers.likelihood.moves.bonds import narrower, pruned
from torchqst.solvers.likelihood.progress import Moving, Progress


def tilt_to_lost(progress: Progress, slot: str) -> Moving:
    """Put in the strong correlations that the fit lacks altogether, which no growth would find."""
    misfits = progress.misfits(progress.fits[slot])
    spans = (range(m.sites[0] + 1, m.sites[-1] + 1) for m in misfits if len(m.sites) <= 3)
    progress.starved[slot] = sorted({cut for span in spans for cut in span})
    yield from _tilt(
        progress, slot, [m for m in misfits if decisions.is_lost(m.measured, m.fitted)]
    )


def repair(progress: Progress, slot: str) -> Moving:
    """Tilt the fit towards whatever it still misses; if that does not help, lay wires."""
    fit = progress.fits[slot]
    misfits = progress.misfits(fit)
    is_new = not all(decisions.is_lost(m.measured, m.fitted) for m in misfits)
    if is_new and (yield from _tilt(progress, slot, misfits)):
        return
    if spans := _spans(misfits, fit.size.bonds, progress.cap):
        rng, agree = progress.fitter.rng(), progress.fitter.problem.group.agree
        wired = agree(lambda: operators.wire(fit.chain(), spans, progress.cap, rng))
        yield from _settle(progress, "wire", slot, wired)


def _tilt(
    progress: Progress, slot: str, misfits: list[Misfit]
) -> Generator[LikelihoodFit, None, bool]:
    if not misfits:
        return False
    start = progress.fits[slot].chain()
    tilted = progress.fitter.problem.group.agree(
        lambda: operators.tilt(start, misfits, progress.cap)
    )
    if decisions.is_out_of_reach(tilted.applied, tilted.refused) and not progress.kappa:
        progress.flag("out of reach")
        tilted = progress.fitter.problem.group.agree(
            lambda: operators.tilt(start, misfits, progress.cap)
        )
    return tilted.applied > 0 and (yield from _settle(progress, "tilt", slot, tilted.chain))


def _settle(
    progress: Progress, move: str, slot: str, start: Chain
) -> Generator[LikelihoodFit, None, bool]:
    """Fit a start that is far from any optimum, and keep it if it is clearly better."""
    fit = progress.fits[slot]
    size = fit.size if progress.kappa else fit.size._replace(bonds=start.bonds)
    start = yield from progress.fitter.approach(size, start)
    rough = yield from progress.fitter.run(size, start, looseness=ROUGH, rival=fit)
    start = rough.chain()
    trial = yield from pruned(progress, size, start, fit, narrower(progress, size, start))
    trial = trial if progress.prefers(trial, rough) or rough.size == trial.size else rough
    kept = progress.judge(
        move, slot, trial, decisions.larger_is_better(*progress.evidence(trial, fit), 2)
    )
    if kept:
        progress.settled[slot], progress.starved[slot] = [], []
    return kept


def _spans(misfits: list[Misfit], bonds: tuple[int, ...], cap: int) -> list[tuple[int, int]]:
    """Those of the most significant misfits that do not overlap, and have room for a wire."""
    spans: list[tuple[int, int]] = []
    for misfit in misfits:
        first, last = misfit.sites[0], misfit.sites[-1]
        free = all(last <= start or stop <= first for start, stop in spans)
        if first < last and free and max(bonds[first + 1 : last + 1]) < cap:
            spans.append((first, last))
    return spans
