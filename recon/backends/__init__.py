"""The devices that the solver runs on."""

from gapless.errors import GaplessError
from gapless.recon.backends.cpu import CpuBackend
from gapless.recon.backends.interface import Backend


def open_backend(name: str = "auto") -> Backend:
    if name not in ("auto", "cpu"):
        raise GaplessError(f"there is no back end {name!r}; use auto, cpu or cuda")
    return CpuBackend()


def describe_backends() -> dict[str, str]:
    return {"cpu": "available"}
