"""Progress bars for work that turns out to be long."""

import sys
from typing import Any

from tqdm import tqdm

_DELAY_SECONDS = 3.0


def progress_bar(wanted: bool, **options: Any) -> tqdm:
    """It appears after a few seconds, on a terminal or in a notebook, and never in a log file."""
    hidden = True if not wanted else False if "ipykernel" in sys.modules else None
    return tqdm(leave=False, disable=hidden, delay=_DELAY_SECONDS, **options)
