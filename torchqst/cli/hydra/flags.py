"""Hydra's command-line flags. Its own parser cannot be built on Python 3.14."""

import argparse
from typing import NoReturn

import torchqst
from torchqst.errors import InputError

_INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. Settings are written KEY=VALUE, as in n=8; see --help.")


def make_parser(program: str) -> argparse.ArgumentParser:
    parser = _Parser(program, add_help=False)
    add, flag = parser.add_argument, "store_true"
    add("overrides", nargs="*", help="settings, as KEY=VALUE")
    add("--help", "-h", action=flag, help="the command's help")
    add("--hydra-help", action=flag, help="Hydra's help")
    add("--version", action="version", version=f"torchqst {torchqst.__version__}")
    add("--cfg", "-c", choices=("job", "hydra", "all"), help="show the config, and run nothing")
    add("--resolve", action=flag, help="with --cfg, fill in the interpolations")
    add("--package", "-p", help="with --cfg, the part to show")
    add("--run", "-r", action=flag, help="one run, which is the default")
    add("--multirun", "-m", action=flag, help="a run for each combination of the listed values")
    add("--shell-completion", "-sc", action=flag, help="with install=bash, print the completion")
    add("--config-path", "-cp", help="a folder of configs to use in place of the package's")
    add("--config-name", "-cn", help="the name of the main config")
    add("--config-dir", "-cd", help="a folder of further configs, and of the modules they name")
    add("--experimental-rerun", help="not offered: use resume=DIR")
    add("--info", "-i", const="all", nargs="?", choices=_INFO, help="how the config was composed")
    return parser
