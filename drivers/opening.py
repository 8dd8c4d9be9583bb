"""Opening an array: the simulator, or the devices of a Micro-Manager configuration."""

from contextlib import suppress
from pathlib import Path

from gapless.drivers.array import SensorArray
from gapless.drivers.micromanager.core import ArrayCore
from gapless.drivers.micromanager.devices import Devices
from gapless.drivers.micromanager.light import Light
from gapless.drivers.simulation.devices import load_simulator
from gapless.drivers.streaming.acquisition import FaultSettings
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
    """Open a microscope. Use the result as a context manager.

    Each array has a core of its own, so a failure leaves one that is open untouched.

    Args:
        instrument: A preset's name, an instrument file or an `Instrument`.
        config: A Micro-Manager configuration file. Without one, the simulator is opened.
        specimen: What the simulator shows: a specimen's name, or an image file.
        seed: Of that specimen.
        faults: How a camera's faults are noticed, and what follows.
    """
    design = load_instrument(instrument)
    core = ArrayCore.without_adapters() if config is None else ArrayCore()
    try:
        if config is None:
            design = design.replace(cameras=())
            cameras = load_simulator(core, design, specimen, seed)
            return SensorArray(Devices(core, design, cameras), faults)
        cameras = core.load_config(Path(config))
        joined = core.joined_cameras()
        if not design.cameras and len(joined) == design.array.rows * design.array.columns:
            cameras = joined
        try:
            return SensorArray(Devices(core, design, cameras), faults)
        except GaplessError as error:
            raise GaplessError(f"{config}: {error}") from None
    except BaseException:
        with suppress(GaplessError):
            Light(core).close()  # the start-up preset may have switched it on
        core.shut_down()
        raise
