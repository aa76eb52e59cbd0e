"""Hydra's complaints about a command line, as one message with a way out."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf import OmegaConf

from torchqst.cli.hydra.paths import CONF
from torchqst.errors import InputError

#: What people call the keys, going by the paper and by other tools.
_ALIASES = {
    "m": "shots",
    "qubits": "n",
    "n_qubits": "n",
    "num_qubits": "n",
    "r": "max_bond",
    "rank": "max_bond",
    "bond": "max_bond",
    "bond_dim": "max_bond",
    "lr": "schedule.mu0",
    "device": "trainer",
    "epochs": "trainer.max_epochs",
    "out": "hydra.run.dir",
    "output": "hydra.run.dir",
}
#: The arguments of Lightning's Trainer, by which a typo is found without importing it.
TRAINER_KEYS = """
    accelerator accumulate_grad_batches barebones benchmark callbacks check_val_every_n_epoch
    default_root_dir detect_anomaly deterministic devices enable_autolog_hparams
    enable_checkpointing enable_model_summary enable_progress_bar fast_dev_run
    gradient_clip_algorithm gradient_clip_val inference_mode limit_predict_batches
    limit_test_batches limit_train_batches limit_val_batches log_every_n_steps logger max_epochs
    max_steps max_time min_epochs min_steps model_registry num_nodes num_sanity_val_steps
    overfit_batches plugins precision profiler reload_dataloaders_every_n_epochs strategy
    sync_batchnorm use_distributed_sampler val_check_interval
""".split()  # noqa: SIM905


def check_trainer_keys(keys: Iterable[str]) -> None:
    for name in (key.split(".")[1] for key in keys if key.startswith("trainer.")):
        if name not in TRAINER_KEYS:
            close = difflib.get_close_matches(name, TRAINER_KEYS, 1)
            hint = f" Did you mean trainer.{close[0]}?" if close else ""
            raise InputError(f"trainer.{name} is no argument of Lightning's Trainer.{hint}")


def flatten(config: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """A nested config under its dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        nested = isinstance(value, Mapping)
        flat |= flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def unknown_key(key: str, known: Collection[str]) -> str:
    """`known` holds the dotted keys and the groups of the config in use."""
    group, _, name = key.rpartition(".")
    if group in known and (owners := _options_with(group, name)):
        return f"{key} is a key of {' and '.join(owners)} only."
    close = _closest(key, known)
    if group == "hydra.launcher" and not (close or "").startswith(group):
        return f"the launcher in use has no key '{name}'. Choose one, as in hydra/launcher=joblib."
    if close is None and not group:
        for other in (other for other in known if (CONF / other).is_dir()):
            if owners := _options_with(other, name):
                close = f"{other}.{name}, with {' or '.join(owners)}"
    hint = f"Did you mean {close}?" if close else "--help lists the keys."
    return f"there is no key '{key}'. {hint}"


def explain(error: Exception, known: Collection[str]) -> str:
    text = str(error)
    if isinstance(error, OverrideParseException):
        return (
            f"cannot read '{error.override}'. Write KEY=VALUE; a value with special characters "
            "needs quotes that pass the shell, as in \"key='a (b)'\"."
        )
    if isinstance(error, MissingConfigException) and error.options:
        found = re.search(r"Could not find '(.*)'\n(?s:.*)options in '(.*)'", text)
        if found:
            return _unknown_option(found[2], found[1].removeprefix(f"{found[2]}/"), error.options)
    if found := re.match(r"Could not override '([^']*)'", text):
        return unknown_key(found[1], known)
    if found := re.match(r"Could not append to config\. An item is already at '([^']*)'", text):
        return f"{found[1]} is in the config already: leave out the + before it."
    if found := re.match(r"Multiple values for (\S+)\. To override", text):
        return f"{found[1]} is in the config already: leave out the + before it."
    cause = f": {str(error.__cause__).splitlines()[0]}" if error.__cause__ else ""
    summary = " ".join(text.partition("Config search path")[0].partition("full_key:")[0].split())
    return f"{summary.rstrip('.')}{cause.rstrip('.')}."


def _unknown_option(group: str, name: str, options: Iterable[str]) -> str:
    options = sorted(options)
    hint = ""
    if close := difflib.get_close_matches(name.lower(), options, 1):
        hint = f" Did you mean {group}={close[0]}?"
    elif group in ("data", "readout"):
        return f"{group} is a group of keys. Did you mean {group}.path={name}?"
    elif "file" in options and "." in name:
        hint = f" Did you mean {group}=file {group}.path={name}?"
    return f"{group} must be one of {', '.join(options)}, not '{name}'.{hint}"


def _closest(key: str, known: Collection[str]) -> str | None:
    if (alias := _ALIASES.get(key.lower())) and re.split(r"\.", alias)[0] in known:
        return alias
    same_name = [other for other in known if other.rpartition(".")[2] == key]
    close = same_name or difflib.get_close_matches(key.lower(), known, 1, 0.7)
    return close[0] if close else None


def _options_with(group: str, name: str) -> list[str]:
    return [
        f"{group}={path.stem}"
        for path in sorted((CONF / group).glob("*.yaml"))
        if name in OmegaConf.load(path).keys()  # noqa: SIM118 (`in` overlooks a value of ???)
    ]
