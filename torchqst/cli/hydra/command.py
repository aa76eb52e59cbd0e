"""A command line, read by Hydra.

`hydra.main` would create a directory before the input is checked, write over the config of a run
that is there, and answer a typo with a traceback. So its parts are called from here.
"""

import argparse
import os
import string
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NoReturn

from hydra import version
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from torchqst import __version__
from torchqst.cli.hydra import mistakes
from torchqst.cli.hydra.overrides import key_of, tidy
from torchqst.cli.hydra.paths import CONF
from torchqst.cli.hydra.resolvers import register_resolvers
from torchqst.cli.hydra.target_keys import with_target_group
from torchqst.errors import InputError, QSTError

_COMPLAINTS = (HydraException, OmegaConfBaseException, YAMLError, ValueError)


class Command:
    """The arguments `argv` of the command `name`, whose config is conf/`config_name`.yaml."""

    def __init__(self, name: str, config_name: str, argv: Sequence[str] | None) -> None:
        self.name, self._default_name = name, config_name
        self._parser = parser = get_args_parser()
        parser.prog = name
        parser.error = _refuse  # type: ignore[method-assign]
        for action in parser._actions:
            if isinstance(action, argparse._VersionAction):
                action.version = f"torchqst {__version__}"
        self._flags = flags = parser.parse_intermixed_args(argv)
        self.overrides = [tidy(override) for override in flags.overrides]
        #: Where the configs come from, if that was given.
        self.sources: dict[str, str] = {}
        for flag in ("config_path", "config_dir"):
            if folder := getattr(flags, flag):
                if not os.path.isdir(folder):
                    raise InputError(f"--{flag.replace('_', '-')}: {folder} is no directory.")
                self.sources[flag] = os.path.abspath(folder)
        if flags.config_name:
            self.sources["config_name"] = flags.config_name
        self.multirun: bool = flags.multirun
        self._hydra: Hydra | None = None

    @property
    def hydra(self) -> Hydra:
        if self._hydra is None:
            path = create_config_search_path(self.sources.get("config_path", str(CONF)))
            if "config_dir" in self.sources:
                folder = f"file://{self.sources['config_dir']}"
                path.prepend("command-line", folder, SearchPathQuery(provider="schema"))
            version.setbase("1.3")
            register_resolvers()
            GlobalHydra.instance().clear()
            self._hydra = Hydra.create_main_hydra2(self.name, path)
        return self._hydra

    @property
    def _config_name(self) -> str:
        return self.sources.get("config_name", self._default_name)

    def inform(self) -> bool:
        """Answer --help, --cfg and their like, and say whether there was one."""
        flags, name, overrides = self._flags, self._config_name, self.overrides
        flags.overrides = overrides  # for hydra_help
        with self._explained(overrides):
            if flags.help:
                print(self._help())
            elif flags.hydra_help:
                self.hydra.hydra_help(name, self._parser, flags)
            elif flags.cfg:
                self.hydra.show_cfg(name, overrides, flags.cfg, flags.package, flags.resolve)
            elif flags.info:
                self.hydra.show_info(flags.info, name, overrides)
            elif flags.shell_completion:
                self.hydra.shell_completion(name, overrides)
            elif flags.resolve or flags.package or flags.experimental_rerun:
                raise InputError("--resolve and --package go with --cfg; to rerun, use resume=DIR.")
            else:
                return False
        return True

    def _help(self) -> str:
        """Hydra's own would also list the groups that this command does not have."""
        config = self.compose(self.grid(self.overrides)[0])
        groups = [g for g in config.hydra.runtime.choices if not g.startswith("hydra")][::-1]
        lines = [
            textwrap.fill(
                ", ".join(options), 100, initial_indent=f"  {group:16}", subsequent_indent=" " * 18
            )
            for group in groups
            if len(options := self.hydra.config_loader.get_group_options(group)) > 1
        ]
        keys = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
        template = string.Template(config.hydra.help.template)
        return template.safe_substitute(
            APP_CONFIG_GROUPS="\n".join(lines) + "\n", CONFIG=OmegaConf.to_yaml(keys)
        ).rstrip()

    def compose(self, overrides: Sequence[str]) -> DictConfig:
        """The config, with its `hydra` node."""
        with self._explained(overrides):
            overrides = with_target_group(overrides)
        with self._explained(overrides):
            config = self.hydra.compose_config(self._config_name, list(overrides), RunMode.RUN)
        for override in overrides:
            key = key_of(override)
            # Nothing would read such a key. Those of a `_target_` are checked when it is built.
            group = config.get(key.partition(".")[0]) if "." in key else None
            checked = isinstance(group, DictConfig) and group.get("_target_")
            if override.startswith("+") and not (checked or key.startswith(("trainer.", "hydra"))):
                known = self._known_keys(overrides)
                if key not in known:
                    raise InputError(mistakes.unknown_key(key, known))
        return config

    def swept(self, overrides: Sequence[str]) -> list[str]:
        """The keys to which `overrides` give several values."""
        return [item.key_or_group for item in self._parse(overrides) if item.is_sweep_override()]

    def grid(self, overrides: Sequence[str]) -> list[list[str]]:
        """The overrides of each job."""
        if not (swept := self.swept(overrides)):
            return [list(overrides)]
        if key := next((key for key in swept if key.startswith("hydra")), None):
            raise InputError(f"{key} takes one value and cannot be swept.")
        with self._explained(overrides):
            (jobs,) = BasicSweeper.split_arguments(self._parse(overrides), None)
        if not jobs:
            raise InputError(f"the sweep over {', '.join(swept)} is empty.")
        return jobs

    def refuse_sweep(self) -> None:
        """Several values for a key need -m, since a comma may also be a slip."""
        if not self.multirun and (swept := self.swept(self.overrides)):
            raise InputError(
                f"{swept[0]} has several values. Add -m to run each, or write a list as [1,2]; "
                "numbers take no commas."
            )

    def _parse(self, overrides: Sequence[str]) -> list[Override]:
        with self._explained(overrides):
            return OverridesParser.create(self.hydra.config_loader).parse_overrides(list(overrides))

    def _known_keys(self, overrides: Sequence[str]) -> list[str]:
        """The groups, and the keys under the options that `overrides` choose."""
        groups = self.hydra.list_all_config_groups()
        choices = [override for override in overrides if key_of(override) in groups]
        for attempt in (choices, []):
            with suppress(*_COMPLAINTS):
                config = self.hydra.compose_config(self._config_name, attempt, RunMode.RUN)
                plain = OmegaConf.to_container(config)
                assert isinstance(plain, dict)
                return [*plain, *config.hydra.runtime.choices, *mistakes.flatten(plain)]
        return []

    @contextmanager
    def _explained(self, overrides: Sequence[str]) -> Iterator[None]:
        try:
            yield
        except QSTError:
            raise
        except _COMPLAINTS as error:
            raise InputError(mistakes.explain(error, self._known_keys(overrides))) from error


def _refuse(message: str) -> NoReturn:
    raise InputError(f"{message}. Settings are written KEY=VALUE, as in n=8; see --help.")
