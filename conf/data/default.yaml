# Your measurements; docs/formats.md describes the files. Without a path, a state is simulated.
path: null
# auto, csv, text, json, npz, qiskit, qiskit_experiments, qucumber, netket, randommeas,
# randommeas_bits or randommeas_flipped
format: auto
# The file of Pauli bases that runs parallel to a text file of shots (QuCumber, NetKet).
bases: null
# The file's qubits in their order along the chain, or some of them: [2,0,1]. null keeps all.
sites: null
# With format=qiskit, the clbit of each letter of a basis, where the keys hold other bits too.
clbits: null
# Keep the rows with these values in these columns: {time_us: 5}, or {run: [1, 2]}.
where: null
# Fit each value of this column apart, or of these columns: time_us, [time_us, detuning].
by: null
