"""The stand-ins' counters for a real GPU, as far as they can be kept at our own calls into the libraries."""

from collections import Counter

_MAKERS = {"event": "cuEventCreate", "module": "cuModuleLoadData", "pinned": "cuMemHostAlloc"}


class Meter:
    def __init__(self, monkeypatch):
        from mrcqr.cuda import interop
        from mrcqr.cuda.vendor import cublas, cufft, cusolver, driver

        self._counts = Counter()

        def count(owner, name, kind):
            function = getattr(owner, name)

            def counted(*arguments, **keywords):
                self._counts[kind or arguments[0].__name__] += 1
                return function(*arguments, **keywords)

            monkeypatch.setattr(owner, name, counted)

        count(driver, "call", None)
        count(cublas, "new_handle", "cublas")
        count(cusolver, "new_handle", "cusolver")
        count(cufft.Transform, "__init__", "cufft")
        count(interop.Cupy, "empty", "array")
        count(interop.Torch, "empty", "array")

    def made(self, kind):
        return self._counts[_MAKERS.get(kind.decode(), kind.decode())]

    def allocations(self):
        return sum(self._counts[kind] for kind in ("cublas", "cusolver", "cufft", "array", *_MAKERS.values()))

    def waits(self):
        return sum(self._counts[name] for name in ("cuEventSynchronize", "cuCtxSynchronize", "cuStreamSynchronize"))

    def device_waits(self):
        return sum(self._counts[name] for name in ("cuCtxSynchronize", "cuMemFreeHost", "cuMemFree"))
