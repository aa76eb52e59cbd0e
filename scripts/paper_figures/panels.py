"""What each figure runs and shows. The first panel of each is the paper's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from paper_figures.plots import Curve, Panel
from paper_figures.runs import Runner, compose
from torchqst.analysis.bounds.largest_probability import gamma
from torchqst.cli.config import make_experiment

ABSOLUTE = r"$\|\hat\rho - \rho\|_F$"
RELATIVE = r"$\|\hat\rho - \rho\|_F \,/\, \|\rho\|_F$"
STARTS = {"random": "-", "spectral": ":"}
BOND_COLOURS = {1: "C9", 4: "C0"}
DEFAULTS = {"pgd": ("C2", "^-"), "psgd": ("C8", "v--"), "mle": ("C3", "D-")}
DESIGNS = {
    "global_sic": "SIC-POVM",
    "mub": "unbiased bases (2-design)",
    "stabilizer": "stabilizer bases (3-design)",
    "global_haar": "100 Haar-random bases",
}


@dataclass(frozen=True, kw_only=True)
class Grid:
    seeds: int
    sites: Sequence[int]
    shots: Sequence[int]
    pgd_iterations: int
    psgd_seeds: int
    psgd_sites: Sequence[int]
    psgd_epochs: int
    peak_seeds: int
    peak_sites: Sequence[int]
    design_seeds: int
    design_sites: Sequence[int]
    #: Overrides of the constant-step runs, of the designs' runs and of the default solvers.
    constant_step: str = ""
    designs: str = ""
    defaults: str = ""


FULL = Grid(
    seeds=3,
    sites=(4, 6, 8, 10),
    shots=(10**3, 10**4, 10**5, 10**6),
    pgd_iterations=60,
    psgd_seeds=1,
    psgd_sites=(6, 10, 14),
    psgd_epochs=25,
    peak_seeds=20,
    peak_sites=(2, 4, 6, 8, 10, 12, 14),
    design_seeds=10,
    design_sites=(2, 3, 4, 5, 6),
)
QUICK = Grid(
    seeds=1,
    sites=(2, 3),
    shots=(10**3, 10**4),
    pgd_iterations=4,
    psgd_seeds=1,
    psgd_sites=(2, 3),
    psgd_epochs=2,
    peak_seeds=2,
    peak_sites=(2, 3),
    design_seeds=1,
    design_sites=(2, 3),
    constant_step="n=2 solver.max_iterations=10",
    designs="n=2 solver.max_iterations=4",
    defaults="max_bond=4 solver.max_iterations=5",
)


@dataclass(frozen=True)
class Sweep:
    """Runs along the config key `key`."""

    run: Runner
    key: str
    points: Sequence[int]
    seeds: int

    def values(self, overrides: str, name: str, *, absolute: bool = False) -> np.ndarray:
        """(points, seeds), with one more axis where `name` is a list for each run."""
        runs = [
            [self.run(overrides, {self.key: point, "seed": seed}) for seed in range(self.seeds)]
            for point in self.points
        ]
        return np.array(
            [[np.multiply(r[name], r["norm"] if absolute else 1) for r in row] for row in runs]
        )

    def curve(
        self, label: str, overrides: str, colour: str, style: str, *, absolute: bool = False
    ) -> Curve:
        values = self.values(overrides, "fit", absolute=absolute)
        return Curve(label, self.points, values, colour, style)

    def baselines(self, overrides: str) -> list[Curve]:
        product, mixed = self.values(overrides, "product"), self.values(overrides, "mixed")
        return [
            Curve("product of marginals", self.points, product, "black", "--"),
            Curve("maximally mixed", self.points, mixed, "grey", "-."),
        ]

    def defaults(self, overrides: str, solvers: Sequence[str]) -> list[Curve]:
        return [
            self.curve(f"default {name}", f"solver={name} {overrides}", *DEFAULTS[name])
            for name in solvers
        ]


def _paper_pgd(grid: Grid, start: str, bond: int = 4) -> str:
    iterations = f"solver.max_iterations={grid.pgd_iterations}"
    return f"experiment=paper_pgd init={start} max_bond={bond} {iterations}"


def _paper_psgd(grid: Grid, start: str) -> str:
    return f"experiment=paper_psgd init={start} solver.max_iterations={grid.psgd_epochs}"


def _by_bond(
    title: str, x_label: str, sweep: Sweep, paper: dict[tuple[int, str], str], default: str
) -> list[Panel]:
    """The paper's panel, and for each bond the relative errors beside all the others."""
    log = sweep.key == "shots"
    panels = [Panel(title, x_label, ABSOLUTE, log_x=log, log_y=log)]
    for bond, colour in BOND_COLOURS.items():
        panel = Panel(f"relative error, bond {bond}", x_label, RELATIVE, log_x=log, log_y=log)
        for start, line in STARTS.items():
            look = (paper[bond, start], colour, f"o{line}")
            panels[0].curves.append(
                sweep.curve(f"bond {bond}, {start} start", *look, absolute=True)
            )
            panel.curves.append(sweep.curve(f"paper's PGD, {start} start", *look))
        solvers = list(DEFAULTS) if bond > 1 else ["mle"]
        panel.curves.extend(sweep.defaults(f"{default} state.bond={bond}", solvers))
        panel.curves.extend(sweep.baselines(paper[bond, "random"]))
        panels.append(panel)
    return panels


def error_against_sites(run: Runner, grid: Grid) -> list[Panel]:
    sweep = Sweep(run, "n", grid.sites, grid.seeds)
    paper = {(r, start): _paper_pgd(grid, start, r) for r in BOND_COLOURS for start in STARTS}
    default = f"shots=3000 {grid.defaults}"
    pure = f"{paper[4, 'random']} state.kraus=1"
    curves = [
        sweep.curve("paper's PGD, random start", pure, BOND_COLOURS[4], "o-"),
        *sweep.defaults(f"{default} state.kraus=1", ["pgd", "mle"]),
        *sweep.baselines(pure),
    ]
    return [
        *_by_bond("1(a): PGD, M = 3000", "qubits n", sweep, paper, default),
        Panel("relative error, pure states of bond 4", "qubits n", RELATIVE, curves),
    ]


def _convergence(title: str, x_label: str, sweep: Sweep, starts: dict[str, str]) -> list[Panel]:
    panels = [Panel(title, x_label, ABSOLUTE), Panel("relative error", x_label, RELATIVE)]
    for panel in panels:
        for start, overrides in starts.items():
            histories = sweep.values(overrides, "history", absolute=panel is panels[0])
            for place, (n, history) in enumerate(zip(sweep.points, histories, strict=True)):
                label, epochs = f"n = {n}, {start} start", range(history.shape[1])
                panel.curves.append(Curve(label, epochs, history.T, f"C{place}", STARTS[start]))
    return panels


def pgd_convergence(run: Runner, grid: Grid) -> list[Panel]:
    starts = {start: _paper_pgd(grid, start) for start in STARTS}
    sweep = Sweep(run, "n", grid.sites, grid.seeds)
    return _convergence("1(b): PGD, bond 4, M = 3000", "iteration", sweep, starts)


def error_against_shots(run: Runner, grid: Grid) -> list[Panel]:
    experiments = {"random": "paper_shots", "spectral": "paper_shots_spectral"}
    paper = {
        (bond, start): f"experiment={name} max_bond={bond} {grid.constant_step}"
        for bond in BOND_COLOURS
        for start, name in experiments.items()
    }
    n = compose(paper[4, "random"])["n"]
    sweep = Sweep(run, "shots", grid.shots, grid.seeds)
    return _by_bond(f"1(c): PGD, n = {n}", "shots M", sweep, paper, f"n={n} {grid.defaults}")


def largest_probability(run: Runner, grid: Grid) -> list[Panel]:
    peak = Panel("1(d): largest probability", "qubits n", r"$p_\max$", log_y=True)
    scaled = Panel("the same, times the outcomes", "qubits n", r"$\gamma = 4^n p_\max$", log_y=True)
    for label, overrides, sites, colour in (
        ("bond 1", "max_bond=1", grid.peak_sites, "C9"),
        ("bond 4", "", grid.peak_sites, "C0"),
        ("bond 4, pure", "state.kraus=1", grid.peak_sites, "C3"),
        ("bond 4, pure, global SIC", "state.kraus=1 povm=global_sic", grid.design_sites, "C2"),
    ):
        config = compose(f"experiment=paper_pgd {overrides}")
        seeds = range(grid.peak_seeds)
        values = np.array(
            [
                [gamma(*make_experiment(config | {"n": n, "seed": s})).high for s in seeds]
                for n in sites
            ]
        )
        outcomes = 4.0 ** np.array(sites)[:, None]
        peak.curves.append(Curve(label, sites, values / outcomes, colour, "o-"))
        scaled.curves.append(Curve(label, sites, values, colour, "o-"))
    linear = np.array(grid.peak_sites)[:, None]
    scaled.curves.append(Curve("γ = n", grid.peak_sites, linear, "black", "--"))
    return [peak, scaled]


def psgd_convergence(run: Runner, grid: Grid) -> list[Panel]:
    sweep = Sweep(run, "n", grid.psgd_sites, grid.psgd_seeds)
    starts = {"random": _paper_psgd(grid, "random")}
    return _convergence("2(a): PSGD, bond 4, M = 3000", "epoch", sweep, starts)


def pgd_against_psgd(run: Runner, grid: Grid) -> list[Panel]:
    sweep = Sweep(run, "n", grid.psgd_sites, grid.psgd_seeds)
    paper = Panel("2(b): bond 4, M = 3000", "qubits n", ABSOLUTE)
    relative = Panel("relative error", "qubits n", RELATIVE)
    for name, overrides, colour in (("PGD", _paper_pgd, "C0"), ("PSGD", _paper_psgd, "C1")):
        for start, line in STARTS.items():
            look = (f"paper's {name}, {start} start", overrides(grid, start), colour, f"o{line}")
            paper.curves.append(sweep.curve(*look, absolute=True))
            relative.curves.append(sweep.curve(*look))
    relative.curves.extend(
        sweep.defaults(f"shots=3000 {grid.defaults} state.bond=4", list(DEFAULTS))
    )
    relative.curves.extend(sweep.baselines(_paper_pgd(grid, "random")))
    return [paper, relative]


def designs(run: Runner, grid: Grid) -> list[Panel]:
    # Bases drawn at random take the step of an exact design too: their own δ may exceed 1.
    base = f"experiment=paper_designs schedule.delta=0 {grid.designs}"
    n, shots = compose(base)["n"], compose(base)["shots"]
    by_shots = Sweep(run, "shots", grid.shots, grid.design_seeds)
    by_sites = Sweep(run, "n", grid.design_sites, grid.design_seeds)
    longest = Sweep(run, "shots", grid.shots[-1:], grid.design_seeds)
    panels = [
        Panel(f"Table I: PGD, n = {n}", "shots M", ABSOLUTE, log_x=True, log_y=True),
        Panel(f"Table I: PGD, M = {shots:,}", "qubits n", ABSOLUTE),
        Panel(f"spectral start, n = {n}", "shots M", ABSOLUTE, log_x=True, log_y=True),
        Panel(f"random start, n = {n}, M = {grid.shots[-1]:,}", "iteration", ABSOLUTE, log_y=True),
    ]
    for place, (povm, label) in enumerate(DESIGNS.items()):
        overrides, colour, style = f"{base} povm={povm}", f"C{place}", "os^D"[place] + "-"
        starts = by_shots.values(overrides, "history", absolute=True)[..., 0]
        errors = longest.values(f"{overrides} init=random", "history", absolute=True)[0].T
        curves = [
            by_shots.curve(label, overrides, colour, style, absolute=True),
            by_sites.curve(label, overrides, colour, style, absolute=True),
            Curve(label, grid.shots, starts, colour, style),
            Curve(label, range(len(errors)), errors, colour, "-"),
        ]
        for panel, curve in zip(panels, curves, strict=True):
            panel.curves.append(curve)
    # A fixed set of random bases biases the start, however many shots it gets.
    growing = [
        Sweep(run, "shots", [count], grid.design_seeds).values(
            f"{base} povm=global_haar povm.settings={count // 100} solver.max_iterations=1",
            "history",
            absolute=True,
        )[0, :, 0]
        for count in grid.shots
    ]
    label = "M/100 Haar-random bases"
    panels[2].curves.append(Curve(label, grid.shots, np.array(growing), "C3", "D--"))
    return panels


FIGURES = {
    "1a": error_against_sites,
    "1b": pgd_convergence,
    "1c": error_against_shots,
    "1d": largest_probability,
    "2a": psgd_convergence,
    "2b": pgd_against_psgd,
    "table1": designs,
}
