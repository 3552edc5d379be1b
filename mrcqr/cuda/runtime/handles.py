"""cuBLAS's and cuSOLVER's handles, each lent to one plan or call at a time. A pair may take 300 MB of the device."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Protocol

from ...backend import DType
from ..vendor import cublas, cusolver, driver
from ..vendor.cublas import Cublas
from ..vendor.cusolver import Cusolver
from ..vendor.failures import making_a_handle

BLAS, SOLVER = "cuBLAS", "cuSOLVER"


class Loan:
    """A handle, and an event at the end of its last user's work if that may not have finished."""

    def __init__(self, library: str) -> None:
        with ExitStack() as cleanup, making_a_handle(library), driver.sparing_captures():
            self.handle = (cublas if library == BLAS else cusolver).new_handle(cleanup)
            self.event, self.is_busy = driver.new_event(cleanup), False
            self.is_in_a_graph = False  # of a one-off call, which may be replayed for as long as the process lives
            self._cleanup = cleanup.pop_all()

    def close(self) -> None:
        if not self.is_in_a_graph:
            self._cleanup.close()


class Lender(Protocol):
    def borrow_handle(self, library: str) -> Loan: ...

    def return_handle(self, library: str, loan: Loan, reusable: bool) -> None: ...


class Handles:
    """Those of one workspace. The routines of a library can be prepared only while its handle is on loan."""

    def __init__(self, lender: Lender, dtype: DType) -> None:
        self.blas, self.solver = Cublas(dtype), Cusolver(dtype)
        self._lender = lender
        self._loans: dict[str, Loan] = {}

    def __contains__(self, library: str) -> bool:
        return library in self._loans

    def borrow(self, library: str, stream: int, capturing: bool = False) -> bool:
        """For work on this stream, or after it. True if the handle is another than the workspace had last time."""
        loan = self._loans[library] = self._lender.borrow_handle(library)
        if loan.is_busy and capturing:  # a graph cannot hold this wait
            with driver.sparing_captures():
                if not driver.has_happened(loan.event):
                    driver.wait_on_host(loan.event)
        elif loan.is_busy:
            driver.wait_on_device(driver.stream_of(stream), loan.event)
        routines = self.blas if library == BLAS else self.solver
        previous, routines.handle = routines.handle, loan.handle
        return bool(previous != loan.handle)

    def use(self, stream: int, blas_space: int, blas_bytes: int) -> None:
        if BLAS in self._loans:
            self.blas.use(stream, blas_space, blas_bytes)
        if SOLVER in self._loans:
            self.solver.use(stream)

    def give_back_after(self, stream: driver.Handle, capturing: bool) -> list[str]:
        """Their next users wait for what this stream has been given. Returns which they were."""
        libraries = list(self._loans)
        for loan in self._loans.values():
            if capturing:
                loan.is_in_a_graph = True
            else:
                driver.record(loan.event, stream)
        self.give_back(reusable=True, is_busy=not capturing)
        return libraries

    def give_back(self, reusable: bool, is_busy: bool = False) -> None:
        with ExitStack() as each:
            while self._loans:
                library, loan = self._loans.popitem()
                loan.is_busy = is_busy
                each.callback(self._lender.return_handle, library, loan, reusable)
