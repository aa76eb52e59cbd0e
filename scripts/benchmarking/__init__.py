"""What the benchmark and accuracy scripts share."""
