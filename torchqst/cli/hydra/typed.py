"""From the arguments as typed to overrides. A file's name may mean something else to Hydra."""

import glob
import os
import re
from collections.abc import Sequence

from hydra.errors import HydraException

from torchqst.cli.hydra.overrides import OUTPUTS, key_of, names_input, parse, quote, quoted, spelled
from torchqst.errors import InputError

# Quoted text and calls such as range(...) are passed over.
_DECIMAL = re.compile(r"""'[^']*'|"[^"]*"|\w+\([^()]*\)|(?<![^\[,: ])(-?\d+\.\d+)(?![^\]}, ])""")


def to_overrides(arguments: Sequence[str]) -> list[str]:
    """The arguments that are files or patterns, with no key, together make `data.path`."""
    files = dict.fromkeys(filter(_is_bare_file, arguments))
    overrides = [_tidy(argument) for argument in arguments if argument not in files]
    if not files:
        return overrides
    if "data.path" in map(key_of, overrides):
        raise InputError(
            f"{next(iter(files))} and data.path both name the data. Write the files one after "
            "another, with no data.path=."
        )
    names = ",".join(map(quote, files))
    return [f"data.path=[{names}]" if len(files) > 1 else f"data.path={names}", *overrides]


def _tidy(override: str) -> str:
    key, equals, value = override.partition("=")
    deletes = override.startswith("~") and not override.startswith("~/")
    if deletes and not key_of(override).startswith(("hydra", "trainer.")):
        raise InputError(f"'{override}': keys cannot be deleted; give the key a value, or null.")
    if not equals and not deletes:
        raise InputError(_no_file(override))
    if key == "+experiment":  # as Hydra's documentation writes it
        return override[1:]
    if key.lstrip("+").startswith("trainer."):  # any of Lightning's arguments, listed or not
        return f"++{override.lstrip('+')}"
    if key_of(override).startswith("data.where"):
        override = f"{key}={_DECIMAL.sub(_as_label, value)}"
    if key_of(override).startswith(("data.where.", "data.columns.", "data.letters.")):
        return f"++{override.lstrip('+')}"  # no config can list their keys
    if key == "data.by" and value and not _is_readable(override, as_list=value[0] == "["):
        names = [name.strip() for name in value[1:-1].split(",")]
        return f"{key}={spelled(names if value[0] + value[-1] == '[]' else value)}"
    if names_input(key) or key in OUTPUTS:
        if not value:
            raise InputError(f"{key} is empty; give it a path.")
        return _protected(key, value)
    return override


def _as_label(found: re.Match[str]) -> str:
    """Hydra would make 1.1 of the label 1.10."""
    return quote(found[1]) if found[1] and str(float(found[1])) != found[1] else found[0]


def _no_file(argument: str) -> str:
    if os.path.isdir(argument):
        return (
            f"{argument} is a directory. Continue a run in it with resume={argument}, or read its "
            f"files with a pattern such as '{os.path.join(argument, '*.csv')}'."
        )
    return f"'{argument}' names no file, and settings are KEY=VALUE, with no spaces. See --help."


def _is_bare_file(argument: str) -> bool:
    path = os.path.expanduser(argument)
    if os.path.exists(path) and not os.path.isdir(path):
        return "=" not in argument or bool(os.path.splitext(path)[1])  # T=5us.csv, but not n=3
    return any(sign in argument for sign in "*?[") and any(
        os.path.isfile(match) for match in glob.iglob(path, recursive=True)
    )


def _protected(key: str, value: str) -> str:
    """`key=value` with each name quoted that Hydra would misread.

    Commas part the jobs of a sweep or, within brackets, the files of one `data.path`.
    """
    if _exists(value):
        return quoted(key, value)
    is_list = key == "data.path" and value.startswith("[") and value.endswith("]")
    names = _split(value[1:-1] if is_list else value)
    found = [_exists(name) for name in names]
    if not all(found) and _is_readable(f"{key}={value}", as_list=is_list):
        return f"{key}={value}"
    if not any(found):
        return quoted(key, value)
    joined = ",".join(map(quote, names))
    return f"{key}=[{joined}]" if is_list else f"{key}={joined}"


def _exists(name: str) -> bool:
    return os.path.exists(os.path.expanduser(name))


def _split(text: str) -> list[str]:
    """`text` cut at its commas, except those within the name of a file that exists."""
    parts, names = text.split(","), []
    while parts:
        ends = range(min(len(parts), 8), 1, -1)
        end = next((end for end in ends if _exists(",".join(parts[:end]))), 1)
        name, parts = ",".join(parts[:end]), parts[end:]
        names.append(name if _exists(name) else name.strip())
    return names


def _is_readable(override: str, *, as_list: bool) -> bool:
    """Whether Hydra takes it for names, and not for a number or a function."""
    try:
        parsed = parse(override)
    except HydraException:
        return False
    kind = list if as_list else str | None
    return parsed.is_sweep_override() or isinstance(parsed.value(), kind)
