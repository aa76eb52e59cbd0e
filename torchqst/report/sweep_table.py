"""A sweep as a table with one row a job, read from the jobs' run.json and result.json."""

import csv
import io
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchqst.errors import InputError

_FORMAT_VERSION = 1
_TARGET = (
    "relative_error",
    "frobenius_error",
    "fidelity",
    "product_relative_error",
    "mixed_relative_error",
)
# A cell's start, also where a spreadsheet that splits at semicolons or tabs would see one.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")


@dataclass(frozen=True)
class Job:
    name: str
    status: str
    message: str
    #: The values of the keys given on its command line, and of all keys and groups.
    given: dict[str, str]
    config: dict[str, Any]
    results: dict[str, Any]

    @property
    def ended(self) -> bool:
        """Whether its results are final. An interrupted job has some too."""
        return self.status in ("finished", "limited") and bool(self.results)

    def value(self, key: str) -> Any:
        value = self.config.get(key, self.given.get(key))
        return json.dumps(value) if isinstance(value, list | dict) else value


def read_jobs(directory: Path) -> list[Job]:
    paths = sorted(directory.glob("*/**/run.json"), key=lambda path: (len(str(path)), path))
    if not paths:
        raise InputError(f"{directory} holds no jobs: none of its folders has a run.json.")
    return [_read_job(path.parent, path.parent.relative_to(directory).as_posix()) for path in paths]


def swept_keys(jobs: list[Job]) -> list[str]:
    """The keys on the command lines whose values differ between jobs."""
    known = [job for job in jobs if job.config]
    given = dict.fromkeys(key for job in known for key in job.given)
    return [key for key in given if len({job.value(key) for job in known}) > 1]


def to_csv(jobs: list[Job], keys: list[str]) -> str:
    # A result's own n, shots and solver would repeat the swept columns.
    columns = [c for c in dict.fromkeys(c for job in jobs for c in job.results) if c not in keys]
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, ["job", "status", *keys, *columns, "message"]))
    for job in jobs:
        values = [*map(job.value, keys), *map(job.results.get, columns)]
        writer.writerow(map(_cell, [job.name, job.status, *values, job.message]))
    return text.getvalue()


def _cell(value: Any) -> Any:
    """An apostrophe keeps text from being taken for a formula. Numbers stay as they are."""
    return _FORMULA.sub(r"\1'", value) if isinstance(value, str) else value


def _read_job(folder: Path, name: str) -> Job:
    """A job that cannot be read is listed as such; the others are still worth a report."""
    given: dict[str, str] = {}
    config: dict[str, Any] = {}
    path = folder / "run.json"
    try:
        record = _read(path)
        pairs = (override.lstrip("+~").partition("=") for override in record["overrides"])
        given = {key: value for key, _, value in pairs}
        config = {**record["parameters"], **record["choices"]}
        status, message = str(record["status"]), str(record["message"])
        path = folder / "result.json"
        ended = status in ("finished", "limited")
        results = _results(_read(path)) if ended or path.exists() else {}
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return Job(name, "unreadable", f"{path.name} is missing or damaged.", given, config, {})
    return Job(name, status, message, given, config, results)


def _read(path: Path) -> Any:
    content = json.loads(path.read_bytes())
    if content["format_version"] > _FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {content['format_version']}, but this torchqst reads up "
            f"to version {_FORMAT_VERSION}. Upgrade torchqst."
        )
    return content


def _results(result: dict[str, Any]) -> dict[str, Any]:
    target, scores = result.get("target") or {}, result["scores"]
    row = {key: result[key] for key in ("n", "shots", "solver", "epochs")}
    row |= {"seconds": float(result["seconds"]), "bond": max(result["bond_dims"], default=1)}
    row |= {key: None if target[key] is None else float(target[key]) for key in _TARGET if target}
    if interval := target.get("fidelity_interval"):
        row["fidelity_low"], row["fidelity_high"] = interval
    row |= {"purity": result["purity"], "loss": scores["fit"], "product_loss": scores["product"]}
    row |= {"mixed_loss": scores["mixed"], "loss_measure": scores["measure"]}
    row |= {f"observable {k}": found["value"] for k, found in result.get("observables", {}).items()}
    row["warnings"] = " ".join(warning["code"] for warning in result["warnings"])
    row["data_sha256"] = result.get("provenance", {}).get("data_sha256")
    return row
