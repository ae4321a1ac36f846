"""CVODE, as FMPy ships it, taken one step at a time. FMPy's own wrapper steps past events that are known ahead."""

import contextlib
import ctypes
import math
import signal
import threading
from collections.abc import Callable, Iterator
from ctypes import byref, c_double, c_void_p
from typing import Any

import numpy as np
from fmpy import sundials
from fmpy.sundials import libraries

from plantwire.blocks.opaque import Numbers, OpaqueError

_ONE_STEP, _TOO_CLOSE = 2, -27
_RATES = ctypes.CFUNCTYPE(ctypes.c_int, c_double, c_void_p, c_void_p, c_void_p)

_BELOW_ZERO = -1e-100
"""FMI counts an indicator of zero as negative, but CVODE as a root. So zero is replaced by this value."""


class Cvode:
    """Solves x' = derivatives(t, x), and stops just past each change of sign of `indicators(t, x)`.

    Both functions take addresses, as `derivatives(t, x, out)`. `x` holds the states; a model without any gets one.
    """

    def __init__(
        self,
        sizes: tuple[int, int],
        derivatives: Callable[[float, int, int], None],
        indicators: Callable[[float, int], Numbers],
    ) -> None:
        count, self._roots = max(sizes[0], 1), sizes[1]
        self._derivatives, self._indicators = derivatives, indicators
        self._error: BaseException | None = None
        self._message, self._addresses = "", dict[int, int]()
        self._context = sundials.SUNContext()
        sundials.SUNContext_Create(sundials.SUN_COMM_NULL, byref(self._context))
        self._callbacks = _RATES(self._on_derivatives), _RATES(self._on_roots), sundials.SUNErrHandlerFn(self._on_error)
        libraries.sundials_core.SUNContext_ClearErrHandlers(self._context)
        sundials.SUNContext_PushErrHandler(self._context, self._callbacks[2], None)
        self._vectors = [sundials.N_VNew_Serial(count, self._context) for _ in range(2)]
        self.x, self._atol = (np.ctypeslib.as_array(sundials.NV_DATA_S(each), (count,)) for each in self._vectors)
        self.x[:], self.address = 0.0, self.x.ctypes.data
        self._memory = c_void_p(sundials.CVodeCreate(sundials.CV_BDF, self._context))
        sundials.CVodeInit(self._memory, ctypes.cast(self._callbacks[0], sundials.CVRhsFn), 0.0, self._vectors[0])
        sundials.CVodeRootInit(self._memory, self._roots, ctypes.cast(self._callbacks[1], sundials.CVRootFn))
        self._matrix = sundials.SUNDenseMatrix(count, count, self._context)
        self._solver = sundials.SUNLinSol_Dense(self._vectors[0], self._matrix, self._context)
        sundials.CVodeSetLinearSolver(self._memory, self._solver, self._matrix)
        libraries.sundials_cvode.CVodeSetMaxHnilWarns(self._memory, -1)
        self._time = c_double()

    def limit(self, max_step: float) -> None:
        """Take no longer step from now on."""
        sundials.CVodeSetMaxStep(self._memory, max_step if max_step < math.inf else 0.0)

    def restart(self, time: float, rtol: float, atol: Numbers | float) -> None:
        """Restart the integration from `x`, without the history of earlier steps."""
        self._atol[:] = atol
        sundials.CVodeReInit(self._memory, time, self._vectors[0])
        sundials.CVodeSVtolerances(self._memory, rtol, self._vectors[1])

    def step(self, end: float) -> tuple[float, bool]:
        """One step, not past `end`. Returns the time of `x`, and whether an indicator has just changed its sign."""
        self._error = None
        libraries.sundials_cvode.CVodeSetStopTime(self._memory, c_double(end))
        flag = sundials.CVode(self._memory, end, self._vectors[0], byref(self._time), _ONE_STEP)
        if self._error and (flag < 0 or not isinstance(self._error, OpaqueError)):
            raise self._error
        if flag == _TOO_CLOSE:
            return end, False
        if flag < 0:
            raise OpaqueError(self._message)
        return self._time.value, flag == sundials.CV_ROOT_RETURN

    def close(self) -> None:
        sundials.CVodeFree(byref(self._memory))
        libraries.sundials_core.SUNLinSolFree(c_void_p(self._solver))
        libraries.sundials_core.SUNMatDestroy(c_void_p(self._matrix))
        for each in self._vectors:
            sundials.N_VDestroy_Serial(each)
        libraries.sundials_core.SUNContext_Free(byref(self._context))

    def _numbers(self, vector: int) -> int:
        if vector not in self._addresses:
            self._addresses[vector] = ctypes.addressof(
                sundials.NV_DATA_S(ctypes.cast(vector, sundials.N_Vector)).contents
            )
        return self._addresses[vector]

    def _on_derivatives(self, time: float, x: int, out: int, _: object) -> int:
        try:
            self._derivatives(time, self._numbers(x), self._numbers(out))
        except BaseException as error:  # an exception cannot pass through C, so `step` raises it
            self._error = error
            return 1 if isinstance(error, OpaqueError) and error.is_step_too_long else -1
        return 0

    def _on_roots(self, time: float, x: int, out: int, _: object) -> int:
        try:
            values = self._indicators(time, self._numbers(x))
            values = np.where(values > 0, values, np.fmin(values, _BELOW_ZERO))
            ctypes.memmove(out, values.ctypes.data, values.nbytes)
        except BaseException as error:  # an exception cannot pass through C, so `step` raises it
            self._error = error
            return -1
        return 0

    def _on_error(self, _line: int, _function: bytes, _file: bytes, message: bytes, *_rest: Any) -> None:
        self._message = (message or b"").decode(errors="replace")


@contextlib.contextmanager
def deferred_interrupts() -> Iterator[list[int]]:
    """Record Ctrl-C in a list, and raise it afterwards. Raised inside a callback from C, it would be lost."""
    noted: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield noted
        return
    signal.signal(signal.SIGINT, lambda number, _: noted.append(number))
    try:
        yield noted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if noted:
            raise KeyboardInterrupt
