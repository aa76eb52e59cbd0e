"""The command line of a script that is a list of measurements."""

import argparse
import inspect
import os
from collections.abc import Callable


def run_sections(description: str | None, *sections: Callable[[], None]) -> None:
    """Run the sections that the command line names, or all."""
    named = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(named)}; by default all")
    chosen = parser.parse_args().sections or list(named)
    if unknown := set(chosen) - set(named):
        parser.error(f"there is no section {', '.join(sorted(unknown))}")
    if os.environ.get("OMP_NUM_THREADS") != "1":
        parser.error("set OMP_NUM_THREADS=1, so that NumPy and torch both run on one thread")
    for name in chosen:
        print(f"\n{name}: {inspect.getdoc(named[name])}")
        named[name]()
