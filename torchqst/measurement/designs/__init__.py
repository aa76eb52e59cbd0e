"""Global measurements, whose effects are entangled across the chain. All are exponential in n."""
