"""Regenerate the paper's figures, with the comparisons that docs/figures.md discusses."""

import argparse
import csv
import io
import time
from pathlib import Path

from paper_figures.panels import FIGURES, FULL, QUICK
from paper_figures.plots import draw
from paper_figures.runs import Runner

from torchqst.io.atomic import atomic_write


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="FIGURE", help=f"of {', '.join(FIGURES)}")
    parser.add_argument("--out", type=Path, default=Path("outputs/figures"))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that all runs")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the runs, by their config")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(FIGURES):
        parser.error(f"there is no figure {min(unknown)}; choose from {', '.join(FIGURES)}")
    runner = Runner(arguments.cache)
    for name in arguments.names or FIGURES:
        panels = FIGURES[name](runner, QUICK if arguments.quick else FULL)
        table = io.StringIO()
        writer = csv.writer(table, lineterminator="\n")
        writer.writerow(["panel", "curve", "x", "mean", "lowest", "highest"])
        writer.writerows(row for panel in panels for row in panel.rows())
        arguments.out.mkdir(parents=True, exist_ok=True)
        for suffix, content in {"png": draw(panels), "csv": table.getvalue().encode()}.items():
            with atomic_write(arguments.out / f"{name}.{suffix}") as file:
                file.write(content)
        print(f"{arguments.out / name}.png after {time.process_time():.0f} s of CPU", flush=True)


if __name__ == "__main__":
    main()
