"""The three timing tables of Garrison, Chen and Ipsen: milliseconds on an H100 PCIe, CUDA 13.1, m = 2^20.

They disagree a little: the stages at n = 64 add up to 6.40 ms in half, while the total at n = 60 is 6.67 ms.
"""

ROWS = 2**20
PRECISIONS = ("double", "single", "half")

TOTAL_COLUMNS = (*PRECISIONS, "rand_cholqr", "householder")
TOTAL = {
    20: (2.60, 2.33, 2.19, 3.71, 29.6),
    40: (5.22, 4.71, 4.46, 6.38, 16.6),
    60: (7.84, 7.06, 6.67, 9.50, 20.9),
    80: (10.80, 9.77, 9.26, 13.06, 17.4),
    100: (14.05, 12.75, 12.11, 16.99, 23.0),
    120: (17.18, 15.62, 14.84, 20.84, 28.2),
    140: (21.15, 19.32, 18.41, 26.53, 36.8),
    160: (23.64, 21.56, 20.53, 31.54, 41.0),
    180: (27.48, 25.18, 24.00, 38.94, 53.5),
    200: (31.43, 28.83, 27.50, 48.98, 50.5),
}

SKETCH_N = 64
SKETCH_COLUMNS = ("sign and cast", "fft", "sketch qr", "total")
SKETCH = {
    "double": (0.511, 1.642, 0.214, 2.367),
    "single": (0.379, 0.943, 0.197, 1.518),
    "half": (0.344, 0.568, 0.196, 1.107),
}

STAGE_COLUMNS = ("two solves", "gram", *(f"sketch {precision}" for precision in PRECISIONS))
STAGES = {
    16: (0.93, 0.12, 0.62, 0.40, 0.29),
    32: (2.05, 0.17, 1.26, 0.84, 0.63),
    64: (5.00, 0.29, 2.37, 1.52, 1.11),
    128: (11.65, 0.68, 4.72, 3.06, 2.23),
}
