"""With a data file, `target=ising state.field=2` needs no `state=ising`."""

from collections.abc import Sequence

from torchqst.cli.hydra.overrides import key_of, value_of
from torchqst.cli.hydra.paths import CONF
from torchqst.errors import InputError

#: The keys that apply to any state, with the values that leave it as it is.
UNCHANGED = {"rotate": False, "noise": 0.0, "channel": "depolarizing"}


def names() -> list[str]:
    """The states that a target may name."""
    return [path.stem for path in sorted((CONF / "state").glob("*.yaml")) if path.stem != "file"]


def with_target_group(overrides: Sequence[str]) -> list[str]:
    """`overrides`, with the target's state chosen if they set keys of it."""
    keys = [key_of(override) for override in overrides]
    own = [k for k in keys if k.startswith("state.") and k.removeprefix("state.") not in UNCHANGED]
    if not own or "data.path" not in keys:
        return list(overrides)
    target, state = value_of("target", overrides), value_of("state", overrides)
    if target not in names() or state == target:
        return list(overrides)
    if state is not None:
        raise InputError(
            f"{own[0]} is a key of state={state}, which target={target} does not use. With a data "
            "file nothing is simulated: leave state out."
        )
    return [f"state={target}", *overrides]
