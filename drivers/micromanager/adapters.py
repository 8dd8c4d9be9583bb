"""What Micro-Manager's camera adapters need, as read from their source. None was tried."""

from dataclasses import dataclass

RATE_PROPERTIES = (
    "FrameRate",
    "AcquisitionFramerate",
    "AcquisitionFrameRate",
    "Frame Rate",
    "MDA framerate",
    "Fps",
    "FrameRateHz",
)
RATE_SWITCHES = (
    "AcquisitionFramerateEnable",
    "AcquisitionFrameRateEnable",
    "AcquisitionFrameRateMode",
    "Frame Rate Control Enabled",
)
NUMBER_TAG = "ImageNumber"
CLOCK_TAG = "ElapsedTime-ms"

_LONGEST_COUNT = 65535  # some cameras keep the count in a register of 16 bits
_SPARE_IMAGES = 5000  # for those taken while other cameras are armed, and after the run's last


@dataclass(frozen=True)
class Adapter:
    """How one adapter differs from the rest."""

    endless: int = 2**31 - 1
    """The count of images that means no end."""
    counter_tag: str = ""
    """The tag that counts the camera's own images, if it has one."""
    has_clock: bool = False
    """Whether a tag that ends in `CLOCK_TAG` comes from the camera and not from the computer."""
    own_pace: bool = False
    """Whether it follows no trigger and drops no image, so that there is nothing to compare."""

    def images_to_ask(self, frames: int) -> int:
        """A count that lasts for the frames, and that cannot abort the adapter."""
        fits = self.endless > 0 and frames + _SPARE_IMAGES <= _LONGEST_COUNT
        return _LONGEST_COUNT if fits else self.endless


ADAPTERS = {
    "spinnaker": Adapter(endless=-1),
    "pvcam": Adapter(counter_tag="PVCAM-FrameNr"),
    "andorsdk3": Adapter(has_clock=True),
    "ximea": Adapter(has_clock=True),
    "democamera": Adapter(own_pace=True),
}


def adapter_for(library: str) -> Adapter:
    return next((each for name, each in ADAPTERS.items() if name in library.lower()), Adapter())
