"""What a caller may pass: arrays, frames, sparse and chunked matrices, and buffers for the results."""
