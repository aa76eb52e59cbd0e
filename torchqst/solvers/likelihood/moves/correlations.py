"""The move that puts in what the scan finds missing."""

from torchqst.correlations.misfit import Misfit
from torchqst.solvers.likelihood.fitter import ROUGH, Fitting
from torchqst.solvers.likelihood.fitting import LikelihoodFit
from torchqst.solvers.likelihood.models.model import Chain
from torchqst.solvers.likelihood.moves import operators
from torchqst.solvers.likelihood.moves.bonds import pruned
from torchqst.solvers.likelihood.progress import Moving, Progress


def repair(progress: Progress, slot: str) -> Moving:
    """Tilt the fit towards each missed correlation; if that does not help, lay wires for them."""
    fit, agree = progress.fits[slot], progress.fitter.problem.group.agree
    if not (misfits := progress.misfits(fit)):
        return
    tilted = agree(lambda: operators.tilt(fit.chain(), misfits, progress.cap))
    if tilted.refused:
        progress.flags.append("capped")
    mended = tilted.applied > 0 and progress.judge("tilt", slot, (yield from _settle(progress, fit, tilted.chain)))
    if not mended and (spans := _spans(misfits, fit.size.bonds, progress.cap)):
        rng = progress.fitter.rng()
        wired = agree(lambda: operators.wire(fit.chain(), spans, progress.cap, rng))
        mended = progress.judge("wire", slot, (yield from _settle(progress, fit, wired)))
    if mended:
        progress.settled[slot], progress.starved[slot] = [], []


def _settle(progress: Progress, fit: LikelihoodFit, start: Chain) -> Fitting:
    size = fit.size if progress.kappa else fit.size._replace(bonds=start.bonds)
    start = yield from progress.fitter.approach(size, start)
    rough = yield from progress.fitter.run(size, start, looseness=ROUGH, rival=fit)
    return (yield from pruned(progress, rough, fit))


def _spans(misfits: list[Misfit], bonds: tuple[int, ...], cap: int) -> list[tuple[int, int]]:
    """Those of the most significant misfits that do not overlap, and have room for a wire."""
    spans: list[tuple[int, int]] = []
    for misfit in misfits:
        first, last = misfit.sites[0], misfit.sites[-1]
        free = all(last <= start or stop <= first for start, stop in spans)
        if first < last and free and max(bonds[first + 1 : last + 1]) < cap:
            spans.append((first, last))
    return spans
