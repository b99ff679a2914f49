"""Simulated data with known answers, shared by the tests, the evidence and the benchmarks."""
