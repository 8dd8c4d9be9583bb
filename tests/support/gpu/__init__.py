"""A GPU for machines that have none: a strict stand-in for CuPy that runs kernels under g++."""

import importlib
import os
import shutil
from functools import cache

import pytest


def require(available, what):
    """Skip where a tool is missing, but never in CI, which would hide that nothing ran."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this needs {what}")


@cache
def installed_cupy():
    try:
        return importlib.import_module("cupy")
    except ImportError:
        return None


def has_real_gpu():
    return installed_cupy() is not None and installed_cupy().cuda.is_available()


def install_stand_in(monkeypatch, **options):
    """Make the back ends find a new `StrictCupy` in CuPy's place, and return it."""
    require(installed_cupy(), "CuPy")
    require(shutil.which("g++"), "g++")
    from support.gpu.strict_cupy import StrictCupy

    cupy = StrictCupy(**options)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr("gapless.recon.backends._import_cupy", lambda: cupy)
    return cupy
