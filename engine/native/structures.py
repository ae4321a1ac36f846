"""The runtime's structures, as ctypes sees them. They follow run.h, job.h, lanes.h and tangents.h field by field."""

import ctypes
from ctypes import Structure, c_double, c_int, c_longlong, c_size_t, c_ssize_t, c_void_p

import numpy as np


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class InputTable(Structure):
    _fields_ = (*_fields(c_void_p, "times values targets"), ("nrows", c_ssize_t), *_fields(c_int, "ncolumns hold"))


class Settings(Structure):
    _fields_ = (
        *_fields(c_double, "rtol atol max_step"),
        *_fields(c_int, "method log_events"),
        ("tables", ctypes.POINTER(InputTable)),
        ("ntables", c_int),
    )


class Recorder(Structure):
    _fields_ = (
        *_fields(c_void_p, "times columns out"),
        *_fields(c_ssize_t, "nrows row_stride column_stride"),
        *_fields(c_int, "ncolumns reads_values"),
    )


class Job(Structure):
    _fields_ = (
        *_fields(c_void_p, "model p"),
        ("settings", Settings),
        ("recorder", Recorder),
        ("budget", c_longlong),
        ("start", c_double),
        ("resumed", ctypes.POINTER(c_double)),
        ("run", c_void_p),
        ("rows_done", c_ssize_t),
        *_fields(c_int, "status culprit"),
        ("t", c_double),
        ("statistics", c_longlong * 5),
        *_fields(c_void_p, "w events"),
        ("nevents", c_size_t),
        ("snapshot", c_void_p),
        ("nsnapshot", c_size_t),
    )


class Samples(Structure):
    _fields_ = (("times", c_void_p), *_fields(c_ssize_t, "room count"), ("parts", c_int))


class Ensemble(Structure):
    _fields_ = (
        ("job", ctypes.POINTER(Job)),
        *_fields(c_void_p, "varied values outcomes"),
        *_fields(c_ssize_t, "run_stride next end"),
        *_fields(c_int, "nvaried cancelled"),
    )


class SensitivityJob(Structure):
    _fields_ = (("job", Job), *_fields(c_void_p, "rows scales out"), ("ties", c_ssize_t), ("tangents", c_void_p * 6))


OUTCOME = np.dtype([("status", np.intc), ("culprit", np.intc), ("t", np.float64)])


def address(array: np.ndarray) -> int:
    """Where an array's numbers are. The array must outlive every use of that."""
    if array.flags.writeable and array.size and array.flags.c_contiguous:  # several times quicker than the general way
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type, unused-ignore]
    return int(array.ctypes.data)
