import tracemalloc

import numpy as np
import pytest

import mrcqr

from ..support.memory import peak_bytes


@pytest.fixture(scope="module")
def tall():
    a = np.random.default_rng(0).random((2**17, 64))
    a[:, 1] = a[:, 0] + 1e-9 * a[:, 1]
    return a


@pytest.mark.parametrize("simd", ["512", "0"])
@pytest.mark.parametrize("form", [np.array, np.asfortranarray, lambda a: a.astype(">f8")[::-1]])
def test_no_hidden_copy(tall, form, simd, monkeypatch):
    monkeypatch.setenv("MRCQR_SIMD", simd)
    a, q = form(tall), np.empty_like(tall)
    assert peak_bytes(lambda: mrcqr.qr(a, out=(q, None))) <= 0.15 * a.nbytes
    assert peak_bytes(lambda: mrcqr.qr(a, mode="r")) <= 0.15 * a.nbytes
    assert peak_bytes(lambda: mrcqr.qr(q, overwrite_a=True, method="mrcqr")) <= 0.15 * a.nbytes


def test_memory_is_flat_over_a_thousand_calls(tall):
    a = tall[:600, :8]
    with mrcqr.Plan.like(a, method="mrcqr") as plan:
        out = tuple(plan.factor(a))
        tracemalloc.start()
        used = []
        for calls in (2000, 1000):  # the first fill Python's free lists
            for _ in range(calls):
                plan.factor(a, out=out)
            used.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert used[1] - used[0] < 20_000
