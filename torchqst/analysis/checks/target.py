"""What the target says about the fit, and the fit about the target."""

from collections.abc import Iterator
from contextlib import suppress

from torchqst.analysis.noisy_target import Rival
from torchqst.analysis.target import Target
from torchqst.errors import InputError, Notice
from torchqst.io.targets import GivenTarget, conjugated, reversed_sites
from torchqst.states.arrays import State
from torchqst.tensor import MPO

# Nats a shot, and a difference in fidelity, that are worth a warning.
_MATERIAL_GAIN, _MATERIAL_GAP = 0.01, 0.07
# Another convention must raise the cosine between the target and the fit by the first of these,
# and by the second's share of what it lacks. No fidelity with a pure target moves more than that.
_MATERIAL_RISE, _SHARE_MENDED = 0.04, 0.25
# For each key: the other reading in words, how to ask for it, and how to decline it.
_CONVENTIONS = {
    "target_order": (
        "with its sites reversed, as in Qiskit's arrays",
        "target_order=reversed",
        "target_order=given",
    ),
    "target_conjugate": ("complex conjugated", "target_conjugate=true", "target_conjugate=false"),
}


def search_failed(gain: float, error: float) -> bool:
    """Whether the noisy target beats the final fit, by `gain` nats a shot, on shots that it saw.

    A maximum of the likelihood cannot lose there.
    """
    return gain > max(3 * error, _MATERIAL_GAIN)


def shots_are_too_few(gain: float, error: float, gap: float) -> bool:
    """Whether it beats the fit on new shots, with a fidelity that differs by `gap`.

    A right target always wins a little there, since it has no parameters to get wrong.
    """
    return gain > 2 * error and abs(gap) > _MATERIAL_GAP


def target_fits_better(rival: Rival) -> Notice | None:
    failed = search_failed(*rival.on_new_shots) and search_failed(*rival.on_seen_shots)
    # With a mixed target any fit's fidelity is too low, which its interval allows for.
    is_short = rival.target.is_pure and shots_are_too_few(*rival.on_new_shots, rival.gap)
    if not failed and not is_short:
        return None
    advice = (
        "The solver has not found the state."
        if failed
        else "These shots are too few, or too little varied, to fix the fit's many parameters."
    )
    gain, error = rival.on_new_shots
    return Notice(
        "target_fits_better",
        f"The target with {rival.noisy.rates.mean():.1%} depolarising noise a site explains "
        f"held-out shots better than the fit does, by {gain:.2g} ± {error:.1g} nats a shot. "
        f"{advice}",
    )


def other_convention(state: MPO, target: GivenTarget) -> Notice | None:
    """Whether the target is far closer to the fit in a convention that the user has left unsaid."""
    train, log_norm = state.to_train(), state.log_purity() / 2

    def cosine(reading: State) -> float:
        other = Target(reading)
        sign, log_overlap = other.log_overlap(train)
        return float(sign * (log_overlap - log_norm - other.log_norm).exp())

    if not target.unsaid or (own := cosine(target.state)) > 1 - _MATERIAL_RISE:
        return None
    found = [(cosine(other), keys) for other, keys in _readings(target, state.order)]
    best = max((reading[0] for reading in found), default=own)
    if best - own < max(_MATERIAL_RISE, _SHARE_MENDED * (1 - own)):
        return None
    # A real target equals its conjugate, so of equal readings the simplest is named.
    keys = next(keys for cosine, keys in found if cosine > best - 1e-6)
    how, theirs, given = zip(*(_CONVENTIONS[key] for key in keys), strict=True)
    return Notice(
        "target_convention",
        f"The target fits far better {' and '.join(how)}, so there is no fidelity until you say "
        f"which is meant. If it was saved that way, pass {' '.join(theirs)}. If it is right as it "
        f"stands, check how the counts were read, and pass {' '.join(given)}. With resume=DIR, or "
        "as arguments of result.fidelity, these keys need no new fit.",
    )


def _readings(target: GivenTarget, order: list[int]) -> Iterator[tuple[State, list[str]]]:
    """The other readings, the simplest first, each with the keys in which it differs."""
    may_conjugate = "target_conjugate" in target.unsaid
    if may_conjugate:
        yield conjugated(target.state), ["target_conjugate"]
    if "target_order" in target.unsaid:
        with suppress(InputError):  # too entangled in this order, and so not this fit
            mirrored = reversed_sites(target.state).reordered(order)
            yield mirrored, ["target_order"]
            if may_conjugate:
                yield conjugated(mirrored), ["target_order", "target_conjugate"]
