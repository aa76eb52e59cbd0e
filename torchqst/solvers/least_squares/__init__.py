"""The paper's least squares: its loss, PGD and PSGD."""
