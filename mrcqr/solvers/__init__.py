"""The jobs that a tall QR is for. Each is written once, over a plan's engine and its arrays."""
