"""Vectors and matrices: as text, rounded, unphysical, and in other conventions."""

import io
import json

import numpy as np
import pytest
import quimb.tensor as qtn
import qutip
import torch
from qiskit.quantum_info import Operator, Statevector

import torchqst as qst
from tests import dense
from tests.targets.support import FILES, from_text, infidelity, random_vector
from torchqst.errors import InputError
from torchqst.io.targets import read_target

PSI, RHO = random_vector(3), dense.random_density(8, 3, 0)


def matrix(state):
    return dense.matrix(state.to_mpo())


def uhlmann(rho, sigma):
    return np.sqrt(np.linalg.eigvals(rho @ sigma).real.clip(0)).sum() ** 2


def savetxt(array, **options):
    buffer = io.StringIO()
    np.savetxt(buffer, array, **options)
    return buffer.getvalue()


def typed(array, entry, comma, newline):
    def number(z):
        return entry.format(z.real, "-" if z.imag < 0 else "+", abs(z.imag))

    return newline.join(comma.join(map(number, np.atleast_1d(row))) for row in array)


WRITERS = {
    "savetxt": savetxt,
    "csv": lambda a: savetxt(a, delimiter=",", header="made today"),
    "str": str,
    "repr": repr,
    "list": lambda a: str(a.tolist()),
    "json": lambda a: json.dumps(a.astype(str).tolist(), indent=1),
    "matlab": lambda a: typed(a, "{:.8f} {} {:.8f}i", "   ", "\n"),
    "matlab brackets": lambda a: "[" + typed(a, "{:.8f}{}{:.8f}i", ", ", "; ") + "]",
    "julia": lambda a: typed(a, "{:.8e} {} {:.8e}im", "\t", "\n"),
    "pairs": lambda a: "re,im\n" + savetxt(a.view(float).reshape(len(a), -1), delimiter=","),
    "blocks": lambda a: savetxt(np.c_[a.real, a.imag]),
    "decimal commas": lambda a: savetxt(np.c_[a.real, a.imag], delimiter=";").replace(".", ","),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_text(tmp_path, writer):
    assert infidelity(from_text(tmp_path, WRITERS[writer](PSI)), PSI) < 1e-7
    assert np.allclose(matrix(from_text(tmp_path, WRITERS[writer](RHO))), RHO, atol=1e-6)


def test_two_by_two_numbers_are_a_matrix_if_they_can_be(tmp_path):
    assert np.allclose(matrix(from_text(tmp_path, ".7 .2\n.2 .3")), [[0.7, 0.2], [0.2, 0.3]])
    assert infidelity(from_text(tmp_path, ".6 0\n0 .8"), [0.6, 0.8j]) < 1e-12


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.25\n0.25\n0.25\n0.25", "norm 0.5"),
        ("00 .7\n01 0\n10 0\n11 .7", "norm"),
        ("0.6\n0.8\n0", "not a power"),
        ("0.6\n0.8o", "line 2: expected a number"),
        ("0.6\n(0.8)", "line 2.*negative number"),
        ("0.6\nnan", "NaN"),
        ("imag real\n.6 0\n0 .8", "real parts first"),
        ("[0.5 0.5 ... 0.5 0.5]", "left entries out"),
        ("[[.5, 0], [0, .5]", "not closed"),
        (".5 0 0\n0 .5", "row 2 has 2"),
        ("# nothing", "holds no numbers"),
        ("\n" * 3_000_000, "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_text_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=f"target.txt.*{message}"):
        from_text(tmp_path, text)


def test_the_sample_files():
    psi = np.load(FILES / "psi3.npy")
    assert infidelity(read_target(FILES / "psi_target.txt")[0], psi) < 1e-12
    assert infidelity(read_target(FILES / "bell_vector.txt")[0], [2**-0.5, 0, 0, 2**-0.5]) < 1e-12
    rho = np.loadtxt(FILES / "rho_target.txt", complex)
    assert np.allclose(matrix(read_target(FILES / "rho_target.txt")[0]), rho)
    rho = np.load(FILES / "rho_target.npz")["rho"]
    assert np.allclose(matrix(qst.load_target(FILES / "rho_target.npz")), rho)


def test_npz(tmp_path):
    path = tmp_path / "a.npz"
    for arrays in ({"x": RHO}, {"n": 3, "rho": RHO}, {"real": RHO.real, "imag": RHO.imag}):
        np.savez(path, **arrays)
        assert np.allclose(matrix(read_target(path)[0]), RHO)
    np.savez(path, rho=RHO, psi=PSI)
    with pytest.raises(InputError, match="Save the state alone"):
        read_target(path)
    pure = qst.PurifiedMPO.from_vector(PSI)
    qst.save_state(path, pure.to_mpo(), pure)
    assert infidelity(read_target(path)[0], PSI) < 1e-12


def test_python_objects():
    mps = qtn.MatrixProductState([np.eye(2), PSI.reshape(2, 2, 2), np.eye(2)], shape="lpr")
    ket = qutip.Qobj(PSI, dims=[[2] * 3, [1] * 3])
    little_endian = Statevector(PSI).reverse_qargs()
    pure = np.outer(PSI, PSI.conj())
    for source in (3 * PSI, list(PSI), torch.tensor(PSI), pure, mps, ket, little_endian):
        state, notices = read_target(source)
        assert infidelity(state, PSI) < 1e-12 and not notices
    for source, message in [(Operator(RHO), "not Operator"), (3, "not a int"), ("gzh", "one of")]:
        with pytest.raises(InputError, match=message):
            read_target(source)


@pytest.mark.parametrize("name", ["ghz", "w", "cluster", "product", "ising", "xxz"])
def test_a_named_pure_state_is_an_mps(name):
    state, _ = read_target(name, n=6)
    assert state.kraus == 1
    assert np.allclose(matrix(state), dense.matrix(getattr(qst.states, name)(6)), atol=1e-8)


def test_a_vector_is_never_doubled():
    assert max(read_target(random_vector(14))[0].bond_dims) == 128


@pytest.mark.parametrize("array", [PSI, RHO])
def test_reversed_and_conjugated(array):
    rho = array if array.ndim == 2 else np.outer(array, array.conj())
    mirrored = dense.partial_trace(rho, [2, 1, 0])
    assert np.allclose(matrix(read_target(array, order="reversed")[0]), mirrored)
    assert np.allclose(matrix(read_target(array, conjugate=True)[0]), rho.conj())


@pytest.mark.parametrize("name", ["target_rounded_2.npy", "target_rounded_3.npy"])
def test_the_rounded_samples(name):
    state, notices = read_target(FILES / name)
    assert not notices and infidelity(state, np.load(FILES / "psi3.npy")) < 1e-3
    assert qst.load_target(FILES / name).purity() == pytest.approx(1)


@pytest.mark.parametrize("form", ["%.2f", "%.3f", "%.4f", "%.3g", "%.5g"])
@pytest.mark.parametrize(("n", "rank"), [(1, 1), (2, 1), (2, 2), (3, 1), (3, 2), (4, 1)])
def test_rounding_hardly_moves_a_fidelity(form, n, rank):
    for seed in range(10):
        rho = dense.random_density(2**n, rank, seed)
        rounded = np.char.mod(form, rho.view(float)).astype(float).view(complex)
        state, notices = read_target(rounded)
        measured = 0.95 * rho + 0.05 * np.eye(2**n) / 2**n
        assert not notices
        assert uhlmann(measured, matrix(state)) == pytest.approx(uhlmann(measured, rho), abs=0.01)


def test_noise_that_rounding_hides_is_kept():
    psi = random_vector(6)
    rho = 0.9 * np.outer(psi, psi.conj()) + 0.1 * np.eye(64) / 64
    assert uhlmann(rho, matrix(read_target(rho.round(3))[0])) > 0.995


@pytest.mark.parametrize("rho", [np.diag([0.99, 0.01]), np.array([[0.5, 0.49], [0.49, 0.5]]), RHO])
def test_a_state_with_few_digits_stays_as_it_is(rho):
    assert np.allclose(matrix(read_target(rho)[0]), rho, atol=1e-12)


def test_what_is_no_state_warns_and_becomes_one():
    path = FILES / "target_linear_inversion.npy"
    for source, finding in [
        (path, "eigenvalue is -0.091"),
        (qst.load_target(path), "eigenvalue is -0.091"),
        (np.array([[0.5, 0.6], [0.6, 0.5]]), "eigenvalue is -0.1"),
        (2 * RHO, "trace is 2"),
        (abs(PSI) ** 2, "probabilities"),
    ]:
        state, (notice,) = read_target(source)
        assert notice.code == "target_not_physical" and finding in notice.message
        values = np.linalg.eigvalsh(matrix(state))
        assert values[0] > -1e-12 and values.sum() == pytest.approx(1)
    _, (notice,) = read_target(qst.MPO.product([np.diag([1.1, -0.1])] * 20))
    assert "purity is above 1" in notice.message


@pytest.mark.parametrize(
    "name", ["bell.qasm", "bell_stabilizers.txt", "psi_target.txt", "rho_target.npz", "psi3.npy"]
)
def test_a_damaged_file_gives_a_state_or_a_message(tmp_path, name):
    rng, content, refused = np.random.default_rng(0), (FILES / name).read_bytes(), 0
    for _ in range(150):
        start = rng.integers(len(content))
        junk = bytes(
            rng.choice(list(b"0123456789-+.,;()[]{}@$ejXYZq \n\xff"), rng.integers(3)).tolist()
        )
        (tmp_path / name).write_bytes(content[:start] + junk + content[start + rng.integers(3) :])
        try:
            assert matrix(read_target(tmp_path / name)[0]).trace() == pytest.approx(1)
        except InputError:
            refused += 1
    assert refused > 20
