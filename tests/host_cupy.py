"""A stand-in for the few CuPy calls that the back end makes. It runs the kernels on the host.

It is stricter than CuPy, which passes an array as a bare pointer whatever its type and strides,
and a scalar at its own width whatever the kernel declares. Here each must match the declaration.
"""

import ctypes
import os
import re
import subprocess
import weakref
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from nested_risk._compiler.cuda import cuda_function
from nested_risk._compiler.lowering import lowered
from nested_risk._compiler.recurrence import listed

REQUIRED = "NESTED_RISK_REQUIRE_CUDA_TOOLS" in os.environ  # CI may not skip what needs no GPU
TYPES = {
    "float": np.float32,
    "double": np.float64,
    "int": np.int32,
}
SHIM = Path(__file__).with_name("launch_shim.h")
COMPILER = ["c++", "-std=c++17", "-O2", "-fPIC"]
GUARD = 256  # Bytes on each side of an allocation. All ones, they read as NaN.


class DeviceArray:
    """Device memory: no arithmetic, and no silent conversion to NumPy."""

    def __init__(self, values, owner):
        self._values, self._owner, self.shape = values, owner, values.shape

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def set(self, values):
        assert (values.dtype, values.shape) == (self._values.dtype, self.shape)
        self._values[...] = values


class HostCupy:
    def __init__(self, folder):
        self.folder, self.memory, self.used, self.launches = folder, 2**30, 0, []
        self.cuda = SimpleNamespace(
            runtime=SimpleNamespace(
                getDeviceCount=lambda: 1, memGetInfo=lambda: (self.memory - self.used, self.memory)
            ),
        )

    def get_default_memory_pool(self):
        return SimpleNamespace(free_bytes=lambda: 0)

    def empty(self, shape, dtype):
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        assert self.used + size <= self.memory, "out of device memory"
        owner = np.full(size + 2 * GUARD, 255, np.uint8)
        self.used += size
        weakref.finalize(owner, lambda: setattr(self, "used", self.used - size))
        return DeviceArray(owner[GUARD:-GUARD].view(dtype).reshape(shape), owner)

    def asarray(self, values):
        assert values.flags.c_contiguous  # CuPy would keep Fortran order
        array = self.empty(values.shape, values.dtype)
        array.set(values)
        return array

    def asnumpy(self, array):
        return array._values.copy()

    def RawKernel(self, code, name, options=()):
        return Kernel(self, code, name, options)


class Kernel:
    def __init__(self, device, code, name, options):
        assert isinstance(options, tuple)
        self.device, self.code, self.name, self.options = device, code, name, options
        declared = re.search(rf'extern "C" __global__ void {name}\((.*?)\)', code, re.S)[1]
        self.types = [
            part.removeprefix("const ").rsplit(" ", 1)[0]
            for part in map(str.strip, declared.split(","))
        ]

    def compile(self):
        folder = self.device.folder
        path = folder / f"{self.name}{hash((self.code, self.options)):x}.so"
        if not path.exists():
            source = (
                f'#include "launch_shim.h"\n{self.code}\n'
                'extern "C" void run(unsigned blocks, unsigned size, void** values) {'
                f"launch({self.name}, blocks, size, values); }}"
            )
            # Reading the header is most of a compilation, so it is compiled once.
            if not (header := folder / f"{SHIM.name}.gch").exists():
                subprocess.run([*COMPILER, "-o", header, "-x", "c++-header", SHIM], check=True)
            flags = ["-shared", f"-I{folder}", f"-I{SHIM.parent}", *self.options]
            command = [*COMPILER, *flags, "-o", path, "-x", "c++", "-"]
            subprocess.run(command, input=source, text=True, check=True)
        return ctypes.CDLL(str(path))

    def __call__(self, grid, block, args):
        assert all(type(part) is tuple for part in (grid, block, args))
        (x, y), (size,) = grid, block
        assert 1 <= x < 2**31 and y == 1 and 1 <= size <= 1024
        cells = []
        for value, declared in zip(args, self.types, strict=True):
            if declared.endswith("*"):
                assert (
                    value._values.dtype == TYPES[declared[:-1]] and value._values.flags.c_contiguous
                )
                cells.append(np.array(value._values.ctypes.data, np.uintp))
            else:
                assert type(value) is TYPES[declared]
                cells.append(np.array(value))
        pointers = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        self.compile().run(x, size, pointers)
        for owner in (value._owner for value in args if isinstance(value, DeviceArray)):
            assert (owner[:GUARD] == 255).all() and (owner[-GUARD:] == 255).all(), "stray write"
        self.device.launches.append((self.name, grid))


def run_once(host, step, streams, rows):
    """One period of `step` in CUDA C on the host. `rows` holds each path's state and streams."""
    plain = lowered(step, np.float32, elementary=False)
    listing, known = listed(plain, streams, 1, np.float32)
    states, width, outputs = len(listing.state), rows.shape[1], len(listing.outputs)
    source = cuda_function("step", listing).replace("real", "float") + (
        'extern "C" __global__ void once(float* rows, const float* known, float* out) {'
        f"float* row = rows + threadIdx.x * {width};"
        f"step(row, row, out + threadIdx.x * {outputs}, row + {states}, known, 0); }}"
    )
    out = host.asarray(np.zeros((len(rows), outputs), np.float32))
    arguments = host.asarray(np.ascontiguousarray(rows, np.float32)), host.asarray(known), out
    host.RawKernel(source, "once")((1, 1), (len(rows),), arguments)
    return host.asnumpy(out)
