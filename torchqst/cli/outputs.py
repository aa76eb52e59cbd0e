"""From a finished fit to the result files of its run directory."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import OmegaConf

from torchqst import checks, io
from torchqst.analysis.quantities import Quantity, parse_observables
from torchqst.cli.config import Config
from torchqst.errors import InputError
from torchqst.io.atomic import atomic_write
from torchqst.measurement import Counts
from torchqst.result import SPLITS, Result, add_intervals, check_splits, conclude

if TYPE_CHECKING:
    from torchqst.training import TomographyModule

_DEFAULTS: dict[str, Any] = {
    "observables": None,
    "intervals": True,
    "splits": SPLITS,
    "report": True,
}


@dataclass(frozen=True)
class _Analysis:
    quantities: dict[str, Quantity]
    intervals: bool
    splits: int
    report: bool


def _analysis(config: Config, data: Counts) -> _Analysis:
    given = config["analysis"]
    if not isinstance(given, dict):
        raise InputError(f"analysis must have the keys {', '.join(_DEFAULTS)}, not be {given!r}.")
    for key in given.keys() - _DEFAULTS.keys():
        raise InputError(f"analysis.{key} is no option here; there are: {', '.join(_DEFAULTS)}.")
    options = _DEFAULTS | given
    return _Analysis(
        parse_observables(options["observables"], data.n, data.d),
        checks.flag("analysis.intervals", options["intervals"]),
        check_splits("analysis.splits", options["splits"]),
        checks.flag("analysis.report", options["report"]),
    )


def check_analysis(config: Config, data: Counts) -> None:
    """Refuse, before the fit, an analysis that could not be made after it."""
    _analysis(config, data)


def write_outputs(config: Config, directory: Path, module: "TomographyModule") -> Result:
    """Write state.npz, then result.json and report.html. An unfinished fit gets no error bars."""
    problem, fit = module.problem, module.solver.fit()
    io.save_state(directory / "state.npz", fit.state, fit.purification)
    options = _analysis(config, problem.data)
    result = conclude(
        problem,
        module.method,
        fit,
        target=module.target,
        quantities=options.quantities,
        history=module.history,
        seconds=module.seconds,
    )
    try:
        if options.intervals and module.solver.done:
            result = add_intervals(
                result,
                problem,
                fit,
                target=module.target,
                quantities=options.quantities,
                splits=options.splits,
                progress=config["trainer"].get("enable_progress_bar", True),
            )
    finally:
        # Also after Ctrl-C during the error bars, which leaves the rest of the result valid.
        summary = result.to_dict()
        if hasattr(module, "provenance"):
            summary["provenance"] = module.provenance
        with atomic_write(directory / "result.json") as file:
            file.write(f"{_dumps(summary)}\n".encode())
    if options.report:
        # matplotlib takes most of a second to import.
        from torchqst.report.page import log_pictures, write_page

        path = directory / "report.html"
        pictures = write_page(path, summary, result.state, OmegaConf.to_yaml(config))
        if module.logger is not None:
            log_pictures(pictures, getattr(module.logger, "experiment", None), len(module.history))
    return result


def _dumps(value: Any, indent: str = "") -> str:
    """Indented JSON, with each list of plain values on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(str(k))}: {_dumps(item, inner)}" for k, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        return "[\n" + ",\n".join(inner + _dumps(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)
