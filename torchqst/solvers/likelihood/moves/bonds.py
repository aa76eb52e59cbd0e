"""Moves that change the bonds, cut by cut."""

from torchqst.solvers.likelihood import decisions
from torchqst.solvers.likelihood.fitter import ROUGH, Fitting
from torchqst.solvers.likelihood.fitting import LikelihoodFit
from torchqst.solvers.likelihood.models.model import Chain
from torchqst.solvers.likelihood.models.purification import as_chain, schmidt_form
from torchqst.solvers.likelihood.models.size import Size, usable
from torchqst.solvers.likelihood.moves.mixing import with_bonds
from torchqst.solvers.likelihood.progress import Moving, Progress


def narrower(progress: Progress, size: Size, start: Chain) -> list[tuple[int, ...]]:
    """The bonds of `start` without the directions that may be shot noise, by rising suspicion."""
    if progress.kappa:
        return [size.bonds]
    d, shots = progress.fitter.problem.data.d, progress.fitter.fitted.data.shots

    def bonds() -> list[tuple[int, ...]]:
        cores = [core[:, :, : size.kraus] for core in schmidt_form(start.cores, start.bonds)[0]]
        weights = as_chain(cores).truncate_to(0)
        found = (
            decisions.resolved_bonds(weights, d, shots * share) for share in decisions.INFORMATION
        )
        return list(dict.fromkeys(usable(kept, d * size.kraus) for kept in found))

    return progress.fitter.problem.group.agree(bonds)


def pruned(
    progress: Progress,
    size: Size,
    start: Chain,
    rival: LikelihoodFit,
    options: list[tuple[int, ...]],
) -> Fitting:
    """A rough `start` finished, with each of `options` in turn while held-out shots agree."""
    best = None
    for bonds in options:
        trial = yield from progress.fitter.run(
            with_bonds(progress, size, bonds), start, rival=best or rival
        )
        if best is not None and not progress.prefers(trial, best):
            break
        best, start = trial, trial.chain()
    assert best is not None
    return best


def larger_bonds(progress: Progress, slot: str) -> tuple[int, ...]:
    fit, starved = progress.fits[slot], set(progress.starved.get(slot, []))
    bonds = list(fit.size.bonds)
    for cut in set(range(1, len(bonds) - 1)) - set(progress.settled.get(slot, [])):
        bonds[cut] = max(
            bonds[cut], min(progress.cap, decisions.larger_bond(bonds[cut], cut in starved))
        )
    return usable(bonds, fit.model.d * fit.size.kraus)


def grow(progress: Progress, slot: str) -> Moving:
    """Widen each cut that may still gain, and keep the new directions that the shots fill.

    The wide fit is mixed, since a pure state has local minima that a mixed one walks out of.
    """
    fit, bonds, fitter = progress.fits[slot], larger_bonds(progress, slot), progress.fitter
    size, cuts = with_bonds(progress, fit.size, bonds), range(len(bonds))
    if progress.is_tiny and size.kraus > 1:
        wide = yield from fitter.run(size, fit.chain(), looseness=1)
        if progress.judge("grow", slot, wide, decisions.is_cramped(fitter.gain(wide, fit))):
            progress.flag("full")
        progress.settled[slot] = list(cuts)
        return
    wide = yield from fitter.run(
        size._replace(kraus=max(2, size.kraus)), fit.chain(), looseness=ROUGH, rival=fit
    )
    options = narrower(progress, size, wide.chain())
    options = [kept for kept in options if any(kept[cut] > fit.size.bonds[cut] for cut in cuts)]
    progress.settled[slot] = list(cuts)
    if not options or not decisions.growth_shows(
        fitter.lead(wide, fit), fitter.gain(wide, fit), wide.freedom - fit.freedom
    ):
        progress.judge("grow", slot, wide, False)
        return
    trial = yield from pruned(progress, size, wide.chain(), fit, options)
    kept = trial.size.bonds
    grown = [cut for cut in cuts if kept[cut] > fit.size.bonds[cut]]
    if progress.judge("grow", slot, trial) and decisions.growth_goes_on(fitter.lead(trial, fit)):
        progress.starved[slot] = [cut for cut in grown if kept[cut] == bonds[cut]]
        near = {cut + step for cut in progress.starved[slot] for step in (-1, 0, 1)}
        progress.settled[slot] = [cut for cut in cuts if cut not in near]
        if any(kept[cut] == progress.cap for cut in grown):
            progress.flag("capped")
    best = progress.fits["best"].score
    if (
        slot == "chain"
        and trial.score > best
        and not decisions.is_catching_up(trial.score - best, fit.score - best)
    ):
        progress.flag("mixed")


def shrink(progress: Progress, slot: str) -> Moving:
    """Drop the bond directions that hold only shot noise."""
    fit = progress.fits[slot]
    if options := [
        bonds for bonds in narrower(progress, fit.size, fit.chain()) if bonds != fit.size.bonds
    ]:
        progress.judge(
            "shrink", slot, (yield from pruned(progress, fit.size, fit.chain(), fit, options))
        )
