"""What follows from a fit: comparisons, observables, error bars, diagnostics and bounds."""
