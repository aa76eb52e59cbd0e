"""Local measurements whose detectors are not independent from site to site."""
