"""Opening an array: the simulator, an MCAM, or the devices of a Micro-Manager configuration."""

from contextlib import suppress
from pathlib import Path

from gapless.drivers.array import SensorArray
from gapless.drivers.controls import check_frame_size
from gapless.drivers.micromanager.core import ArrayCore
from gapless.drivers.micromanager.devices import Devices
from gapless.drivers.micromanager.light import Light
from gapless.drivers.ramona import Mcam
from gapless.drivers.simulation import make_specimen
from gapless.drivers.simulation.devices import SimulatedCamera, load_simulator
from gapless.drivers.simulation.unpacked import load_unpacked
from gapless.drivers.streaming.acquisition import FaultSettings
from gapless.errors import GaplessError
from gapless.optics import Instrument, InstrumentLike, load_instrument

MCAM, UNPACKED = Path("mcam"), Path("unpacked")
"""Names that stand in place of a configuration file."""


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
        config: A Micro-Manager configuration file, "mcam" for Ramona's array, or "unpacked" for a
            simulator that has yet to be set up. Without one, the simulator is opened.
        specimen: What the simulator shows: a specimen's name, or an image file.
        seed: Of that specimen.
        faults: How a camera's faults are noticed, and what follows.
    """
    design, path = load_instrument(instrument), None if config is None else Path(config)
    check_frame_size(design)
    core = ArrayCore.without_adapters() if path in (None, MCAM, UNPACKED) else ArrayCore()
    try:
        if path is None:
            design = design.replace(cameras=())
            camera = SimulatedCamera(design, make_specimen(specimen, design, seed=seed), seed)
            return SensorArray(Devices(core, design, load_simulator(core, camera)), faults)
        if path == UNPACKED:
            design, cameras = load_unpacked(core, design.replace(cameras=()), specimen, seed)
        else:
            cameras = _load_cameras(core, design, path)
        try:
            return SensorArray(Devices(core, design, cameras), faults)
        except GaplessError as error:
            raise GaplessError(f"{config}: {error}") from None
    except BaseException:
        with suppress(GaplessError):
            Light(core).close()  # the start-up preset may have switched it on
        core.shut_down()
        raise


def lasting_name(config: Path | None) -> str:
    """What names a configuration from any working folder; empty for the simulator."""
    return "" if config is None else str(config if config in (MCAM, UNPACKED) else config.resolve())


def _load_cameras(core: ArrayCore, design: Instrument, config: Path) -> list[str]:
    if config == MCAM:
        core.load_devices({"MCAM": Mcam()})
    cameras = ["MCAM"] if config == MCAM else core.load_config(config)
    for camera in map(core.python_camera, cameras):
        if isinstance(camera, Mcam):
            camera.fit(design)
    joined = core.joined_cameras()
    fills_the_array = len(joined) == design.array.rows * design.array.columns
    return joined if fills_the_array and not design.cameras else cameras
