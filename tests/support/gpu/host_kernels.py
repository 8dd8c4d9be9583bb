"""Compiling CUDA source with g++, and calling its kernels with their arguments checked."""

import atexit
import ctypes
import math
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

_HEADER = Path(__file__).with_name("cuda_on_host.h")
_QUICK = ("-O2", "-march=native", "-fno-math-errno")
SANITIZED = ("-Og", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
_MOST_SHARED_BYTES = 48 << 10
_LARGEST_GRID = (2**31 - 1, 65535, 65535)


@cache
def compile_kernels(code, options, names, flags=None):
    """Each kernel of `code` by its name."""
    code = re.sub(r"extern __shared__ float (\w+)\[\];", r"#define \1 host::dynamic_shared", code)
    exports = "".join(
        f"\nEXPORT_BODY(body_{number}, {name}) EXPORT_SIGNATURE(signature_{number}, {name})"
        f" EXPORT_SIGNATURE(inner_signature_{number}, {_inner(name)})"
        for number, name in enumerate(names)
    )
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)  # the sanitizer reads lines from it
    path = Path(folder, "kernels.so")
    command = ["g++", "-shared", "-fPIC", "-fno-gnu-unique", *(flags or _QUICK), *options]
    command += ["-include", _HEADER, "-x", "c++", "-", "-o", path]
    built = subprocess.run(command, input=code + exports, text=True, capture_output=True)
    assert built.returncode == 0, built.stderr
    library = ctypes.PyDLL(str(path))  # holding the GIL keeps launches apart
    library.launch.restype = ctypes.c_bool
    return {name: HostKernel(library, number, name) for number, name in enumerate(names)}


def _inner(name):
    """The kernel whose call `run<kernel>` reads from memory."""
    return re.sub(r"\Arun<(.*)>\Z", r"\1", name)


class HostKernel:
    def __init__(self, library, number, name):
        self._launch, self._body = library.launch, library[f"body_{number}"]
        self.name, self.reads_its_call = _inner(name), _inner(name) != name
        signatures = [library[f"{kind}signature_{number}"] for kind in ("", "inner_")]
        for signature in signatures:
            signature.restype = ctypes.c_char_p
        self._launched_with, self.parameters = (each().decode().split() for each in signatures)

    def check(self, arguments):
        """`arguments` are NumPy arrays and scalars. A GPU would misread a wrong one silently."""
        for pair in zip(self.parameters, arguments, strict=True):
            self._checked(*pair)
        self._refuse_aliases(arguments)

    def run(self, grid, block, arguments, shared_bytes, backwards):
        grid, block = (*grid, 1, 1)[:3], (*block, 1, 1)[:3]
        if not (min(*grid, *block) > 0 and np.less_equal(grid, _LARGEST_GRID).all()):
            raise ValueError(f"{self.name} cannot have the grid {grid} of {block}")
        if math.prod(block) > 1024 or shared_bytes > _MOST_SHARED_BYTES:
            raise ValueError(f"{self.name} cannot have a block of {block} and {shared_bytes} bytes")
        values = [self._checked(*pair) for pair in zip(self._launched_with, arguments, strict=True)]
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        shapes = [(ctypes.c_uint * 3)(*shape) for shape in (grid, block)]
        if not self._launch(self._body, *shapes, pointers, shared_bytes, ctypes.c_bool(backwards)):
            raise RuntimeError(f"some threads of {self.name} missed a barrier")

    def _checked(self, parameter, argument):
        value = np.asarray(argument)  # as in CuPy, Python's numbers become 64 bits wide
        given = value.dtype.str[1:] + "*" * isinstance(argument, np.ndarray)
        if given != parameter.rstrip("!"):
            raise TypeError(f"{self.name} takes {parameter}, and was given {given}")
        if "*" not in given:
            return value
        if not value.flags.c_contiguous:
            raise TypeError(f"{self.name} was given an array that is not contiguous")
        return np.array(value.ctypes.data if value.size else 0, np.uintp)

    def _refuse_aliases(self, arguments):
        """The kernels' pointers are __restrict__."""
        arrays = [(i, value) for i, value in enumerate(arguments) if isinstance(value, np.ndarray)]
        for i, written in arrays:
            if self.parameters[i].endswith("!") and any(
                i != j and np.may_share_memory(written, other) for j, other in arrays
            ):
                raise TypeError(f"{self.name} writes to an array that it is given twice")
