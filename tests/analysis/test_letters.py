"""Signs, inverted bits and exchanged axes in Pauli counts."""

import re

import numpy as np
import pytest

import torchqst as qst
from torchqst import povms, states
from torchqst.analysis.checks.conventions import other_convention
from torchqst.io.targets import given_target, reversed_sites
from torchqst.states.channels import apply_kraus

TARGET = states.random_mps(4, bond=16, seed=2)
IDENTITY = {"X": "X", "Y": "Y", "Z": "Z"}


def lab(state, measured, said=None, povm=None, shots=8100):
    """Counts in which each letter really measured `measured[letter]`, read as they are written."""
    povm = povm or povms.pauli(state.n)
    axes = [(IDENTITY | measured)[letter] for letter in "XYZ"]
    bases, signs = np.array([["XYZ".index(axis[-1]), axis[0] == "-"] for axis in axes]).T
    true = qst.simulate(states.add_noise(state, 0.02), povms.from_bases(bases[povm.choices]), shots)
    outcomes = true.outcomes ^ signs[povm.choices[true.setting]]
    data = qst.Counts(povm, outcomes, true.counts, setting=true.setting)
    data.letters = said or {}
    return data


def advice(result):
    """The keys that accept the other reading, and those that decline it."""
    (message,) = [w.message for w in result.warnings if w.code == "target_convention"]
    assert np.isnan(result.target.fidelity)
    return [
        re.findall(r"(?:data\.letters|target_\w+)=[^ '.]+", s) for s in message.split(" If ")[1:]
    ]


def run(data, target=TARGET, **keys):
    return qst.reconstruct(data, target=target, intervals=False, **keys)


@pytest.mark.parametrize(
    ("measured", "said", "key"),
    [
        ({"X": "-X"}, {}, "data.letters={X:-X}"),
        ({"Y": "-Y"}, {}, "target_conjugate=true"),
        ({"X": "-X", "Y": "-Y", "Z": "-Z"}, {}, "data.letters={0:1,1:0}"),
        ({"X": "Y", "Y": "-X"}, {"I": "Z"}, "data.letters={I:Z,X:Y,Y:-X}"),
        ({"X": "Z", "Y": "X", "Z": "Y"}, {}, "data.letters={X:Z,Y:X,Z:Y}"),
        ({"Z": "-Z"}, {"g": "0", "r": "1"}, "data.letters={g:0,r:1,Z:-Z}"),
    ],
)
def test_the_convention_is_named(measured, said, key):
    assert advice(run(lab(TARGET, measured, said)))[0] == [key]


def test_together_with_a_reversed_order_and_the_way_out():
    data, target = lab(TARGET, {"Z": "-Z"}), reversed_sites(TARGET)
    accept, decline = advice(run(data, target))
    assert accept == ["data.letters={Z:-Z}", "target_order=reversed"]
    assert decline == ["data.letters={X:X,Y:Y,Z:Z}"]
    data.letters = IDENTITY
    assert run(data, target).target.fidelity < 0.5


@pytest.mark.parametrize(
    ("measured", "said", "keys"),
    [
        ({"X": "-X"}, {"A": "X"}, {}),
        ({"X": "-X", "Y": "-Y", "Z": "-Z"}, {"g": "0", "r": "1"}, {}),
        ({"Y": "-Y"}, {}, {"target_conjugate": False}),
    ],
)
def test_what_was_said_is_believed(measured, said, keys):
    assert run(lab(TARGET, measured, said), **keys).target.fidelity < 0.6


def test_the_way_out_declines_every_reading_that_fits_alike():
    """|01⟩ is |10⟩ reversed, and also with Z of the other sign."""
    data, target = lab(states.product(2, pattern="01"), {}), states.product(2, pattern="10")
    accept, decline = advice(run(data, target))
    assert accept == ["target_order=reversed"]
    assert decline == ["target_order=given", "data.letters={X:X,Y:Y,Z:Z}"]
    data.letters = IDENTITY
    assert run(data, target, target_order="given").target.fidelity < 0.1


def test_simulated_counts_and_coherent_errors_are_not_questioned():
    flipped = apply_kraus(TARGET, np.tile(np.diag([1.0, -1]), (4, 1, 1, 1)))
    assert run(qst.simulate(flipped, "pauli", 8100)).target.fidelity < 0.5
    turned = apply_kraus(states.ghz(3), np.tile(np.diag([1, np.exp(0.25j)]), (3, 1, 1, 1)))
    assert 0.75 < run(lab(turned, {}), "ghz").target.fidelity < 0.9


@pytest.mark.parametrize(("n", "bond"), [(200, 4), (8, 100)])
def test_long_chains_and_entangled_targets(n, bond):
    """The state that was measured stands in for a fit."""
    target = states.random_mps(n, bond=bond, seed=1)
    state, povm = states.add_noise(target, 0.02), povms.pauli(n, bases="periodic")
    given = given_target(states.arrays.as_mps(target))
    assert other_convention(state, given, lab(target, {}, povm=povm, shots=540), 0) is None
    turn = np.tile(np.diag([1, 1j]), (n, 1, 1, 1))
    data = lab(target, {"X": "-Y", "Y": "X"}, povm=povm, shots=540)
    assert "{X:-Y,Y:X}" in other_convention(apply_kraus(state, turn), given, data, 0).message


def test_a_phase_that_the_counts_leave_open_is_no_convention():
    ghz = states.ghz(9)
    data = lab(ghz, {}, povm=povms.from_bases(["Z" * 9, "XYZ" * 3, "ZXY" * 3]))
    guess = apply_kraus(ghz, np.tile(np.diag([1.0, -1]), (9, 1, 1, 1)))
    assert other_convention(guess, given_target(ghz), data, 0) is None


def test_letters_and_schema_outlast_merging_reordering_and_saving(tmp_path):
    first, second = lab(TARGET, {"X": "-X"}, IDENTITY), lab(TARGET, {"X": "-X"}, IDENTITY)
    first.schema, second.schema = {"format": "csv", "shots": 5}, {"format": "csv"}
    run(first + second, order=[1, 0, 2, 3]).save(tmp_path / "run")
    loaded = qst.load_result(tmp_path / "run")
    assert (loaded.data.letters, loaded.data.schema) == (IDENTITY, {"format": "csv"})
    assert loaded.fidelity(TARGET).value < 0.5
