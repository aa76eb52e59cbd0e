# Your measurements; docs/formats.md describes the files. Without a path, a state is simulated.
# A file, a glob such as 'runs/*.csv', or a list of files.
path: null
# auto goes by the content, and qiskit also puts clbit 0 rightmost. Or a name from docs/formats.md,
# or the dotted path of your own format: my_module.MyFormat.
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
# Which columns hold what, by name or by number from 0: {basis: pauli, outcome: [q0, q1], count: n}.
# Rows that differ in the columns under `ignore` are added up.
columns: null
# What the file's symbols mean: {g: 0, r: 1} for outcomes, {I: Z, Y: -X, X: Y} for bases.
letters: null
# For a table of wave-plate angles, the order in which the light meets them: [qwp, hwp].
plates: null
# The seconds for which each row was counted, for a file of rates.
exposure: null
# Where the counts are in a JSON file, such as runs.0.counts or 'runs.*', or a workbook's sheet.
key: null
# The shots of each setting, for a file of probabilities, rates or expectation values.
shots: null
# Which strings have site 0 rightmost: outcomes, bases or both.
reverse: null
# For outcomes that are numbers: big if site 0 is the most significant bit, or else little.
endian: null
# The polarisation that is (H+iV)/√2: R, which null means, or L.
circular: null
# drop leaves out the shots in which a qubit is neither 0 nor 1.
leaked: null
# unmeasured if only the projectors that have a row were counted; zero if the others never clicked.
missing: null
