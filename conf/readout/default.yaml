# Readout calibration: counts (prepared,outcome,count) or an .npy of confusion matrices.
path: null
# auto, csv, json, qiskit (outcomes with clbit 0 rightmost) or npy
format: auto
