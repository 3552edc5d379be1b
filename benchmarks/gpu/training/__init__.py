"""A PowerSGD step and a Dion step in PyTorch, with our QR."""
