"""The default solvers' errors on simulated and public data. docs/benchmarks.md has the tables."""

import itertools
import json
import os
import runpy
import sys
from pathlib import Path

import numpy as np
import torch
from benchmarking.sections import run_sections
from benchmarking.timing import header, row, timed_fit
from hard_cases import gibbs
from paper_figures.runs import Runner

import torchqst as qst
from torchqst.solvers.base import Fit
from torchqst.solvers.group import Group
from torchqst.solvers.likelihood.objectives import Likelihood
from torchqst.tensor import trains


def _chosen(fit: Fit) -> str:
    return ", ".join(f"{value:g}" for value in fit.choices.values())


def _public() -> Path:
    if not Path(os.environ.get("TORCHQST_DATA") or "/no/folder").is_dir():
        sys.exit("This section needs TORCHQST_DATA to name the folder that docs/data.md describes.")
    return Path(os.environ["TORCHQST_DATA"])


def hundred() -> None:
    """100 qubits, 100,000 local SIC shots, nothing given."""
    cluster = qst.states.add_noise(qst.states.cluster(100), 0.02)
    cases = [
        ("cluster, 2% depolarised", cluster, 0),
        ("the same, locally rotated", qst.states.rotate(cluster), 0),
        ("random pure MPS", qst.states.random_mps(100), 0),
        *((f"W, seed {seed}", qst.states.w(100), seed) for seed in range(5)),
    ]
    header("state", "relative error", "fidelity", "bond, K, penalty", "seconds")
    for name, truth, seed in cases:
        data = qst.simulate(truth, qst.povms.local_sic(100), 100_000, seed=seed)
        fit, taken = timed_fit(data, qst.MLE(), seed=seed)
        fidelity = fit.state.inner(truth) if truth.purity() > 0.999 else ""
        row(name, fit.state.relative_error(truth), fidelity, _chosen(fit), taken)


def paper() -> None:
    """The paper's random states of bond 4: mean relative errors, with no size given to mle."""
    run = Runner(None)
    header("n, M, K", "mixed", "product", "paper_pgd", "pgd", "psgd", "mle", "worst mle / product")
    for n, shots, kraus, seeds in [
        (8, 3000, 10, 10),
        (8, 3000, 2, 10),
        (8, 3000, 1, 10),
        (5, 300_000, 1, 5),
    ]:
        points = [{"n": n, "shots": shots, "seed": seed} for seed in range(seeds)]
        solvers = ("experiment=paper_pgd", "solver=pgd max_bond=4", "solver=psgd max_bond=4", "")
        runs = [[run(f"{solver} state.kraus={kraus}", p) for p in points] for solver in solvers]
        row(
            f"{n}, {shots:,}, {kraus}",
            *(np.mean([each[key] for each in runs[0]]) for key in ("mixed", "product")),
            *(np.mean([each["fit"] for each in column]) for column in runs),
            max(each["fit"] / each["product"] for each in runs[-1]),
        )
    wide = [run("", {"n": 48, "shots": 20_000, "seed": seed}) for seed in range(3)]
    mixed, product, mle = (np.mean([w[key] for w in wide]) for key in ("mixed", "product", "fit"))
    row(
        "48, 20,000, 10",
        mixed,
        product,
        "",
        "",
        "",
        mle,
        max(w["fit"] / w["product"] for w in wide),
    )


def files() -> None:
    """The small public files: Frobenius distance from the known answer, and fidelity."""
    folder = _public()
    cases = [
        (f"ions3/{name}.csv", qst.load_target(folder / f"ions3/{name}_authors_fit.npy"))
        for name in ("a1", "a3", "b3", "c1")
    ]
    cases.append(("circuit4/counts.csv", qst.load_target(folder / "circuit4/true_state.npy")))
    for name, make in (("ghz", qst.states.ghz), ("w", qst.states.w)):
        cases += [(f"sic/{name}{n}.txt", make(n)) for n in (4, 6, 10)]
    effects = np.load(folder / "sic/effects.npy")
    header("file", "pgd", "mle", "mle fidelity")
    for name, answer in cases:
        is_sic = name.startswith("sic")
        povm = qst.povms.from_effects(effects, answer.n) if is_sic else None
        data = qst.read_measurements(folder / name, povm=povm)
        pgd, mle = (timed_fit(data, method)[0].state for method in (qst.PGD(), qst.MLE()))
        row(name, pgd.distance(answer), mle.distance(answer), mle.inner(answer) if is_sic else "")


def ions() -> None:
    """Ten ions: fitted on the first 450 settings and scored on the last 50."""
    folder = _public() / "ions10"
    published = json.loads((folder / "published.json").read_text())
    header(
        "time",
        "test loss",
        "fidelity",
        "purity / published, 1 to 5 ions",
        "bond, K, penalty",
        "seconds",
    )
    for name, known in published.items():
        data = qst.read_measurements(folder / f"{name}.npz")
        fit, taken = timed_fit(data.with_counts(data.counts * (data.setting < 450)), qst.MLE())
        test = data.with_counts(data.counts * (data.setting >= 450))
        loss = Likelihood(test, torch.device("cpu"), Group(), "double")
        ratios = (
            fit.state.purity(range(size)) / purity
            for size, purity in enumerate(known["purity_of_first_k_ions"][:5], 1)
        )
        row(
            name,
            f"{loss.value(trains.stack(fit.state.to_train())):.4f}",
            fit.state.inner(qst.load_target(folder / f"{name}_ideal.npy")),
            " ".join(f"{ratio:.2f}" for ratio in ratios),
            _chosen(fit),
            taken,
        )


def plans() -> None:
    """Plans of 30,000 shots, carried out with 1% noise and fitted, for docs/planning.md."""
    header("target", "settings", "forecast", "true", "direct", "95% interval", "warnings")
    for name, n in itertools.product(("ghz", "w", "ring"), (20, 30)):
        for rotated in (False, True):
            target = getattr(qst.states, name)(n)
            target = qst.states.rotate(target, seed=n) if rotated else target
            plan, truth = qst.plan(target, 30_000), qst.states.add_noise(target, 0.01)
            result = qst.reconstruct(qst.simulate(truth, plan.povm, plan.shots), target=target)
            found = result.target
            row(
                f"{name}, {n}" + ", rotated" * rotated,
                len(plan.shots),
                f"± {plan.standard_error:.3f}",
                truth.inner(target.to_mpo()),
                f"{found.direct_fidelity:.3f} ± {found.direct_standard_error:.3f}",
                "{:.3f} to {:.3f}".format(*found.fidelity_interval),
                ", ".join(warning.code for warning in result.warnings),
            )


def hamiltonian() -> None:
    """The model of docs/tutorials/ising.py, on 30,000 shots of 20 sites with random J and h."""
    model = runpy.run_path(str(Path(__file__).parents[1] / "docs/tutorials/ising.py"))["Ising"]
    header("YY coupling", "experiments", "intervals that hold", "median width", "model_disagrees")
    for lacking, experiments in ((0.0, 40), (0.2, 10)):
        held, widths, warned = [], [], 0
        for seed in range(experiments):
            rng = np.random.default_rng(seed)
            true = {"coupling": rng.uniform(0.5, 1.5, 19), "field": rng.uniform(0.5, 1.5, 20)}
            state = gibbs.ising(0.5, true["coupling"], true["field"], lacking)
            data = qst.simulate(state, qst.povms.pauli(20, seed=seed), 30_000, seed=seed)
            result = qst.reconstruct(data, model=model(20), intervals=False, seed=seed)
            warned += any(warning.code == "model_disagrees" for warning in result.warnings)
            for name, found in result.parameters.items():
                if not found.undetermined:
                    low, high = found.interval
                    held += list((low < true[name]) & (true[name] < high))
                    widths += list(high - low)
        width = float(np.median(widths)) if widths else ""
        row(lacking, experiments, f"{sum(held)} of {len(held)}", width, warned)


if __name__ == "__main__":
    run_sections(__doc__, hundred, paper, files, ions, plans, hamiltonian)
