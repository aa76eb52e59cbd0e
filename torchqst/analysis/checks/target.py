"""What the target says about the fit, and the fit about the target."""

from collections.abc import Iterator
from contextlib import suppress

from torchqst.analysis.noisy_target import Rival
from torchqst.analysis.target import Target
from torchqst.errors import InputError, Notice
from torchqst.io.targets import conjugated, reversed_sites
from torchqst.states.arrays import State
from torchqst.tensor import MPO

# Nats a shot, and a difference in fidelity, that are worth a warning.
_MATERIAL_GAIN, _MATERIAL_GAP = 0.01, 0.07
# Another reading of the target is pointed out if it cuts an error of this size by this factor.
_LARGE_ERROR, _MUCH_SMALLER = 0.3, 0.6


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
    if not failed and not shots_are_too_few(*rival.on_new_shots, rival.gap):
        return None
    advice = (
        "The solver has not found the state: try init=target."
        if failed
        else "These shots are too few, or too little varied, to fix the fit's many parameters."
    )
    fidelity = "" if rival.fidelity is None else f", whose fidelity is {rival.fidelity:.2g},"
    gain, error = rival.on_new_shots
    return Notice(
        "target_fits_better",
        f"The target with {rival.noisy.rates.mean():.1%} depolarising noise a site{fidelity} "
        f"explains held-out shots better than the fit does, by {gain:.2g} ± {error:.1g} nats a "
        f"shot. {advice}",
    )


def other_convention(state: MPO, target: State, error: float) -> Notice | None:
    """Whether the target with its sites reversed, or conjugated, is far closer than `error`."""
    if error < _LARGE_ERROR:
        return None
    train = state.to_train()
    found = [
        (Target(other).relative_error(train), how, keys)
        for other, how, keys in _readings(target, state.order)
    ]
    best = min(reading[0] for reading in found)
    # A real target equals its conjugate, so of equal readings the simplest is named.
    smaller, how, keys = next(reading for reading in found if reading[0] < best + 1e-6)
    if smaller > _MUCH_SMALLER * error:
        return None
    return Notice(
        "target_convention",
        f"The target fits far better {how}: the relative error is then {smaller:.2g} and not "
        f"{error:.2g}. If it was saved that way, pass {keys}. If not, check how the counts "
        "were read.",
    )


def _readings(target: State, order: list[int]) -> Iterator[tuple[State, str, str]]:
    yield conjugated(target), "complex conjugated", "target_conjugate=true"
    with suppress(InputError):  # too entangled in this order, and so not this fit
        mirrored = reversed_sites(target).reordered(order)
        yield mirrored, "with its sites reversed, as in Qiskit's arrays", "target_order=reversed"
        yield (
            conjugated(mirrored),
            "reversed and conjugated",
            "target_order=reversed target_conjugate=true",
        )
