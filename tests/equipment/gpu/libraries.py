"""NVIDIA's libraries come as machine code, which this device cannot run.

In their place a dense matrix product is made on the host. Every other call is refused.
"""

import ctypes
import sys
import types

import numpy as np


class Absent(types.ModuleType):
    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        if name.startswith("CU"):  # a constant
            return {"CUBLAS_OP_N": 0, "CUBLAS_OP_T": 1, "CUBLAS_OP_C": 2}.get(
                name, hash(name) % 2**30
            )

        def call(*arguments):
            if name.removesuffix("MatDescr") not in ("create", "destroy", "setStream"):
                raise NotImplementedError(f"the simulated GPU has no {self.__name__}.{name}")
            return 1

        return call


def _read(address, code, *shape):
    """`code` is a `cudaDataType`."""
    dtype = np.dtype({0: "f4", 1: "f8", 4: "c8", 5: "c16"}[code])
    memory = (ctypes.c_byte * (int(np.prod(shape)) * dtype.itemsize)).from_address(address)
    return np.ndarray(shape, dtype, memory, order="F")


def _gemm(cuda, _, left_op, right_op, m, n, k, alpha, *operands):
    def matrix(op, address, code, leading, rows, columns):
        if not op:
            return _read(address, code, leading, columns)[:rows]
        transposed = _read(address, code, leading, rows)[:columns].T
        return transposed.conj() if op == 2 else transposed

    cuda.queues.finish_all()
    beta, code = operands[6], operands[8]
    alpha, beta, out = _read(alpha, code, 1), _read(beta, code, 1), matrix(0, *operands[7:10], m, n)
    with np.errstate(all="ignore"):
        product = matrix(left_op, *operands[:3], m, k) @ matrix(right_op, *operands[3:6], k, n)
        out[:] = alpha * product + (beta * out if beta.any() else 0)
    cuda.counts.launches += 1


def replace(cuda):
    from cupy_backends.cuda import libs

    for name in "cublas", "cusparse", "cusolver", "curand":
        sys.modules[f"{libs.__name__}.{name}"] = vars(libs)[name] = Absent(name)
    libs.cublas.gemmEx = lambda *arguments: _gemm(cuda, *arguments)
