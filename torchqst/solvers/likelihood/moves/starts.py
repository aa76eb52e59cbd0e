"""The first fits: the product state, and a correlated one from scratch or from a given state."""

import math

from torchqst.randomness import stream
from torchqst.solvers.initialization import AutoInit, GivenInit
from torchqst.solvers.likelihood import decisions
from torchqst.solvers.likelihood.fitter import PASSING, ROUGH, TRIAL, WARM, Fitting
from torchqst.solvers.likelihood.models.model import Chain
from torchqst.solvers.likelihood.models.size import Size, uniform
from torchqst.solvers.likelihood.progress import Moving, Progress
from torchqst.solvers.likelihood.purify import purify
from torchqst.states.arrays import as_mps
from torchqst.tensor import MPO, PurifiedMPO, trains

# Nats gained over the product state a degree of freedom that count as found. Noise gives 1/2.
_FOUND = 2.0
# The size of the random correlations with which a product state starts.
_COLD = 0.5


def product(progress: Progress, slot: str) -> Moving:
    fitter, data = progress.fitter, progress.fitter.problem.data
    size = Size(uniform(data.n, 1), progress.kraus or data.d)
    progress.judge(
        "product state",
        slot,
        (yield from fitter.run(size, Chain.of(fitter.marginals), looseness=1)),
    )


def first(progress: Progress, slot: str) -> Moving:
    """From the problem's `init`, or else from scratch."""
    fitter, problem = progress.fitter, progress.fitter.problem
    size = first_size(progress)
    if not isinstance(problem.init, AutoInit):
        size, start = problem.group.agree(lambda: given_start(progress, size))
        fit = yield from fitter.run(size, start)
        progress.judge("given start", "chain" if size.noise != "none" else slot, fit)
    if isinstance(problem.init, AutoInit) or progress.from_target:
        size = first_size(progress)
        fit = yield from cold(progress, size)
        if progress.signal(fit) < 1 and fitter.subsets:
            # Weak long-range correlations, as a W state has, can hide in a subset of the shots.
            again = yield from cold(progress, size, subsets=False)
            fit = again if again.loss < fit.loss else fit
        # Against the target, which was asked for, it must win clearly.
        keep = (
            decisions.larger_is_better(*progress.evidence(fit, progress.fits[slot]), 2)
            if progress.from_target
            else None
        )
        progress.judge("cold start", slot, fit, keep)


def first_size(progress: Progress) -> Size:
    bonds = uniform(progress.fitter.problem.data.n, progress.kappa or min(2, progress.cap))
    return Size(bonds, progress.kraus or 2, "none", progress.penalty or 0.0)


def given_start(progress: Progress, size: Size) -> tuple[Size, Chain]:
    """The problem's `init`. A state of the user's keeps its own size, where that is not fixed."""
    problem = progress.fitter.problem
    rng = stream(problem.seed, "init")
    state = problem.init.state(progress.fitter.fitted.data, size.kappa**2, rng, problem.device)
    if isinstance(problem.init, GivenInit):
        state = as_mps(state)
        own = (
            state.bond_dims
            if isinstance(state, PurifiedMPO)
            else [math.isqrt(b - 1) + 1 for b in state.bond_dims]
        )
        if not progress.kappa:
            size = size._replace(bonds=(1, *(min(max(bond, 2), progress.cap) for bond in own), 1))
        if progress.kraus is None and isinstance(state, MPO):
            size = size._replace(kraus=state.d**2)
        elif progress.kraus is None and isinstance(state, PurifiedMPO):
            is_pure = state.kraus == 1 and not size.penalty
            size = size._replace(
                kraus=max(state.kraus, 2 - is_pure), noise="depolarizing" if is_pure else "none"
            )
    return size, Chain.of(state) if isinstance(state, PurifiedMPO) else purify(
        state, size._replace(penalty=0), rng
    )


def cold(progress: Progress, size: Size, *, subsets: bool = True) -> Fitting:
    """A fit from the product state with random correlations.

    It begins on few shots, which are cheap, and with Kraus dimension 2: a pure state has local
    minima that a mixed one walks out of, and a larger dimension wanders for longer.
    """
    fitter = progress.fitter
    rough = size if size.penalty else size._replace(kraus=2)
    ladder = [*(fitter.subsets if subsets else []), *([fitter.fitted] if rough != size else [])]
    start, spread, looseness = Chain.of(fitter.marginals), _COLD, ROUGH
    independent = trains.stack(fitter.marginals.to_mpo().to_train())
    for likelihood in ladder:
        shots = likelihood.data.shots
        scaled = rough._replace(penalty=rough.penalty * shots / fitter.fitted.data.shots)
        stage = yield from fitter.run(scaled, start, likelihood, looseness=looseness, spread=spread)
        gain = (likelihood.value(independent) - stage.loss) * shots
        found = gain > _FOUND * stage.model.degrees_of_freedom
        start, spread, looseness = stage.chain(), WARM, PASSING if found else ROUGH
    if looseness != PASSING or not fitter.held_out:
        looseness = TRIAL if fitter.held_out else 1
    return (yield from fitter.run(size, start, looseness=looseness, spread=spread))


def only_fit(progress: Progress, slot: str) -> Moving:
    """With no held-out shots nothing is chosen, and one fit is all."""
    fitter, size = progress.fitter, first_size(progress)
    if earlier := progress.fits.get("best"):
        fit = yield from fitter.run(size, earlier.chain(), looseness=1)
    elif size.kappa == 1:
        fit = yield from fitter.run(size, Chain.of(fitter.marginals), looseness=1)
    elif isinstance(fitter.problem.init, AutoInit):
        fit = yield from cold(progress, size)
    else:
        fit = yield from fitter.run(
            *fitter.problem.group.agree(lambda: given_start(progress, size)), looseness=1
        )
    progress.fits["best"] = progress.fits[slot] = fit


def finish(progress: Progress, slot: str) -> Moving:
    """Fit the chosen model to all the shots."""
    fits, fitter = progress.fits, progress.fitter
    if "best" not in fits or not (progress.kappa or progress.is_correlated(fits["best"])):
        # Held-out shots are few, and may not show a correlation that the scan does.
        is_missed = "best" in fits and bool(progress.misfits(fits["product"]))
        if not is_missed or progress.misfits(fits["best"]):
            fits["best"] = fits["product"]
    fits[slot] = yield from fitter.run(
        fits["best"].size, fits["best"].chain(), fitter.everything, looseness=1
    )
