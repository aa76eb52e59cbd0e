# Numbers to report with error bars; docs/results.md has the notation. A list, or by name:
# ["Z0 Z1", "entropy(0-3)"], or {energy: "-sum(ZZ) - 0.5*sum(X)"}.
observables: null
# 95% intervals, and the warning `undetermined`. They cost a few fits: docs/error-bars.md.
intervals: true
# How often the data are halved and both halves refitted. More makes the intervals steadier.
splits: 8
# Write report.html, and its plots to TensorBoard.
report: true
