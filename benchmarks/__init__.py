"""Accuracy and speed, beside the paper and the peers: python -m benchmarks --help."""
