"""Opening an array: the simulator, or the devices of a Micro-Manager configuration."""

from pathlib import Path

from gapless.drivers.array import SensorArray
from gapless.drivers.micromanager.core import ArrayCore
from gapless.drivers.micromanager.devices import Devices
from gapless.drivers.simulation.devices import load_simulator
from gapless.drivers.streaming.run import FaultSettings
from gapless.errors import GaplessError
from gapless.optics import InstrumentLike, load_instrument


def open_array(
    instrument: InstrumentLike = "darkfield",
    config: str | Path | None = None,
    *,
    specimen: str | Path = "worms",
    seed: int = 0,
    faults: FaultSettings | None = None,
) -> SensorArray:
    """Open the devices of a `.cfg`, or without one the simulator, filming `specimen`.

    Use it as a context manager. Each array has a core of its own, so a failure leaves one that is
    open untouched.
    """
    design = load_instrument(instrument)
    core = ArrayCore.without_adapters() if config is None else ArrayCore()
    try:
        if config is None:
            design = design.replace(cameras=())
            cameras = load_simulator(core, design, specimen, seed)
            return SensorArray(Devices(core, design, cameras), faults)
        cameras = core.load_config(Path(config))
        try:
            return SensorArray(Devices(core, design, cameras), faults)
        except GaplessError as error:
            raise GaplessError(f"{config}: {error}") from None
    except BaseException:
        core.shut_down()
        raise
