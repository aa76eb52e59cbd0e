"""Moves that change the bonds, cut by cut."""

from torchqst.solvers.likelihood import decisions
from torchqst.solvers.likelihood.fitter import Fitting
from torchqst.solvers.likelihood.fitting import LikelihoodFit
from torchqst.solvers.likelihood.models.purification import as_chain
from torchqst.solvers.likelihood.models.size import Size, usable
from torchqst.solvers.likelihood.moves.mixing import with_bonds
from torchqst.solvers.likelihood.progress import Moving, Progress


def resolved(progress: Progress, fit: LikelihoodFit) -> Size:
    """The size of `fit` without the bond directions that hold only shot noise."""
    if progress.kappa:
        return fit.size
    dimension, shots = fit.model.d * fit.size.kraus, fit.likelihood.data.shots

    def bonds() -> tuple[int, ...]:
        weights = as_chain(fit.chain().cores).truncate_to(0)
        return usable(decisions.resolved_bonds(weights, fit.model.d, shots), dimension)

    return fit.size._replace(bonds=progress.fitter.problem.group.agree(bonds))


def pruned(progress: Progress, fit: LikelihoodFit, rival: LikelihoodFit) -> Fitting:
    """A rough `fit` finished, without the directions that it has no use for."""
    return progress.fitter.run(resolved(progress, fit), fit.chain(), rival=rival)


def larger_bonds(progress: Progress, slot: str) -> tuple[int, ...]:
    fit, settled, starved = (
        progress.fits[slot],
        progress.settled.get(slot, []),
        progress.starved.get(slot, []),
    )
    bonds = list(fit.size.bonds)
    for cut in set(range(1, len(bonds) - 1)) - set(settled):
        bonds[cut] = min(progress.cap, decisions.larger_bond(bonds[cut], cut in starved))
    return usable(bonds, fit.model.d * fit.size.kraus)


def grow(progress: Progress, slot: str) -> Moving:
    """Widen each cut that may still gain, and keep the new directions that the shots fill."""
    fit, bonds = progress.fits[slot], larger_bonds(progress, slot)
    size = with_bonds(progress, fit.size, bonds)
    wide = yield from progress.fitter.run(size, fit.chain(), rival=fit)
    kept = resolved(progress, wide).bonds
    cuts = range(len(bonds))
    grown = [cut for cut in cuts if kept[cut] > fit.size.bonds[cut]]
    if kept != fit.size.bonds and kept != wide.size.bonds:
        narrow = yield from pruned(progress, wide, fit)
        wide = narrow if progress.prefers(narrow, wide) else wide
    near = {cut + step for cut in grown for step in (-1, 0, 1)}
    if not progress.judge("grow", slot, wide):
        near = set()
    elif max(kept) == progress.cap and max(bonds[cut] for cut in [0, *grown]) == progress.cap:
        progress.flag("capped")
    if not decisions.growth_goes_on(progress.fitter.lead(wide, fit)):
        near = set()
    best = progress.fits["best"].score
    if (
        slot == "chain"
        and wide.score > best
        and not decisions.is_catching_up(wide.score - best, fit.score - best)
    ):
        progress.flag("mixed")
    progress.settled[slot] = [cut for cut in cuts if cut not in near]
    progress.starved[slot] = [cut for cut in grown if kept[cut] == bonds[cut]]


def shrink(progress: Progress, slot: str) -> Moving:
    """Drop the bond directions that hold only shot noise."""
    fit = progress.fits[slot]
    if resolved(progress, fit).bonds != fit.size.bonds:
        progress.judge("shrink", slot, (yield from pruned(progress, fit, fit)))
