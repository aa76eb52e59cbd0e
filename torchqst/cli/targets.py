"""What `target=NAME` stands for."""

import os
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from torchqst.cli.hydra.paths import CONF
from torchqst.cli.hydra.target_keys import UNCHANGED, names
from torchqst.errors import InputError


def check_file(name: str) -> None:
    """Refuse what is more likely a mistyped name than a missing file."""
    if not Path(name).suffix and not os.path.exists(os.path.expanduser(name)):
        raise InputError(f"target '{name}' is neither a file nor one of {', '.join(names())}.")


def named_state(config: dict[str, Any]) -> dict[str, Any] | None:
    """The `state` node that makes the target, or None if the target is not a name.

    With a data file, the `state.*` keys can only mean the target. In a simulation they describe
    the simulated state: a target of the same name shares its own keys, but not its noise.
    """
    name, given = str(config["target"]), config["state"]
    if name not in names():
        return None
    node: Any = OmegaConf.to_container(OmegaConf.load(CONF / "state" / f"{name}.yaml"))
    if given["_target_"] == node["_target_"]:
        node = given
    for key in (key for key, value in node.items() if value == "???"):
        raise InputError(f"target={name} needs its {key}: add state={name} state.{key}=...")
    general = UNCHANGED if config["data"]["path"] is None else given
    return {**node, **{key: general[key] for key in UNCHANGED}}
