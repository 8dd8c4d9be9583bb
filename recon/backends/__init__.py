"""The devices that the solver runs on, and choosing one that works.

A back end's name is ``cpu``, ``cuda`` or ``auto``, which is a GPU as long as it works and the CPU
otherwise. ``cuda:1`` and ``auto:1`` mean the second GPU.
"""

import importlib
import logging
import os
import re
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from gapless.errors import GaplessError
from gapless.recon.backends.cpu import CpuBackend
from gapless.recon.backends.cuda import CudaBackend, DeviceError
from gapless.recon.backends.operations import Backend
from gapless.recon.backends.self_check import disagreement

_NO_CUPY = "CuPy is not installed"
_INSTALL = "install gapless[cuda12] or gapless[cuda13]"
_checked: set[int] = set()

_Result = TypeVar("_Result")


class _UnusableError(Exception):
    """Why a GPU cannot be used, and what might mend that."""

    def __init__(self, cause: str, remedy: str, *, expected: bool = False) -> None:
        self.cause, self.remedy, self.expected = cause, remedy, expected


def check_backend_name(name: str) -> None:
    """Refuse what is not the name of a back end."""
    if not re.fullmatch(r"cpu|(auto|cuda)(:[0-9]{1,3})?", name):
        raise GaplessError(f"the backend is {name!r}; use auto, cpu, cuda, or cuda:N for GPU N")


def open_backend(name: str = "auto") -> Backend:
    """A back end that works. A GPU is compared with the CPU when a process first opens it."""
    check_backend_name(name)
    kind, _, number = name.partition(":")
    if kind != "cpu":
        try:
            return _open_gpu(int(number or 0))
        except _UnusableError as error:
            if kind == "cuda":
                raise GaplessError(
                    f"cannot use a GPU: {error.cause}; {error.remedy}, or use --backend cpu"
                ) from error
            if not error.expected:
                _say_once(error.cause)
    return CpuBackend()


class ChosenBackend:
    """The back end of a name. With ``auto``, the CPU takes over for good when the GPU fails."""

    def __init__(self, name: str) -> None:
        self._may_fall_back, self.current = name.startswith("auto"), open_backend(name)
        self.cpu = self.current if isinstance(self.current, CpuBackend) else CpuBackend()

    @property
    def name(self) -> str:
        """One that opens what is in use now, and falls back as this does."""
        return self.current.name.replace("cuda", "auto" if self._may_fall_back else "cuda")

    def run(
        self, work: Callable[[Backend], _Result], forget: Callable[[], None] = lambda: None
    ) -> _Result:
        """`forget` is called when the device fails, to drop what was kept on it."""
        try:
            with self.current.in_use():
                return work(self.current)
        except self.current.failures as error:
            cause = first_line(error)
            forget()
            if not self._may_fall_back:
                raise GaplessError(f"the GPU failed ({cause}); use --backend cpu") from error
        logging.getLogger(__name__).warning("The GPU failed (%s); using the CPU.", cause)
        self.current = self.cpu
        return self.run(work)


def worker_backends(name: str = "auto") -> list[str]:
    """The back end of each worker that this machine can keep busy: one for each GPU.

    It only counts the GPUs, so that no worker takes up memory on another's.
    """
    check_backend_name(name)
    try:
        count = _find_gpus()[1] if name in ("auto", "cuda") else 1
    except _UnusableError:
        count = 1  # opening it will say why
    return [f"{name}:{number}" for number in range(count)] if count > 1 else [name]


def describe_backends() -> dict[str, str]:
    """For the CPU and each GPU, ``available`` and what it is, or why it is not."""
    found = {"cpu": "available"}
    try:
        cupy, count = _find_gpus()
    except _UnusableError as error:
        return found | {"cuda": f"not available: {error.cause}; {error.remedy}"}
    for number in range(count):
        try:
            _open_gpu(number)
        except _UnusableError as error:
            found[f"cuda:{number}"] = f"not available: {error.cause}; {error.remedy}"
        else:
            device = cupy.cuda.runtime.getDeviceProperties(number)
            memory_gb = device["totalGlobalMem"] / 1e9
            found[f"cuda:{number}"] = f"available: {device['name'].decode()}, {memory_gb:.1f} GB"
    return found


def first_line(error: BaseException) -> str:
    """CuPy's messages can run to pages, and that of a failed import gives its reason last."""
    text = str(error).rpartition("Original error:")[2]
    lines = (line.strip() for line in text.splitlines() if re.search(r"\w", line))
    return next(lines, type(error).__name__).rstrip(".")


@cache
def _say_once(cause: str) -> None:
    logging.getLogger(__name__).warning("Using the CPU: %s.", cause)


def _import_cupy() -> Any:
    return importlib.import_module("cupy")


def _find_gpus() -> tuple[Any, int]:
    """CuPy, and how many GPUs it sees. It reports a broken installation in many ways."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        raise _UnusableError("CUDA_VISIBLE_DEVICES hides every GPU", "unset it", expected=True)
    try:
        cupy = _import_cupy()
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise _UnusableError(_NO_CUPY, _INSTALL, expected=True) from error
        raise _UnusableError(f"CuPy does not load ({first_line(error)})", _INSTALL) from error
    try:
        return cupy, cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        cause = f"no NVIDIA driver and GPU answer ({first_line(error)})"
        raise _UnusableError(cause, "install or update the driver") from error


def _open_gpu(number: int) -> Backend:
    cupy, count = _find_gpus()
    if number >= count:
        raise _UnusableError(f"there is no GPU {number} among {count}", "count them from 0")
    try:
        backend = CudaBackend(cupy, number)
        wrong = None if number in _checked else disagreement(backend)
    except DeviceError as error:
        if isinstance(error.__cause__, MemoryError) or "memory" in first_line(error).lower():
            cause, remedy = f"GPU {number} is out of memory", "close what else is using it"
        else:
            cause, remedy = f"GPU {number} does not start", f"update the driver and {_INSTALL}"
        raise _UnusableError(f"{cause} ({first_line(error)})", remedy) from error
    except Exception as error:
        logging.getLogger(__name__).debug("The check of GPU %d failed.", number, exc_info=True)
        cause = f"gapless's GPU code failed ({type(error).__name__}: {first_line(error)})"
        raise _UnusableError(cause, "report this as a bug, with CuPy's version") from error
    if wrong is not None:
        cause = f"GPU {number} failed its check, as its {wrong} differs from the CPU's"
        raise _UnusableError(cause, "update the driver and CuPy")
    _checked.add(number)
    return backend
