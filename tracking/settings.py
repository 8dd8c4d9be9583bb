"""What the animals are like, in µm and seconds, so that any binning and frame rate will do."""

from collections.abc import Iterable
from typing import Any, Self

from pydantic import ConfigDict, Field, model_validator

from gapless.errors import GaplessError
from gapless.optics import Instrument
from gapless.settings import Settings
from gapless.tracking.anatomy import PHARYNX, WORM, Anatomy

PRESETS: dict[str, dict[str, Any]] = {
    "adult": {},
    "larva": {"length_um": 400.0, "width_um": 25.0, "size_factor": 2.5, "max_speed_um_s": 300.0},
    "mixed": {"length_um": 600.0, "width_um": 32.0, "size_factor": 4.0},
    "pharynx": {"length_um": 150.0, "width_um": 18.0, "size_factor": 2.5, "calcium": True},
}


class TrackingSettings(Settings):
    """The defaults describe an adult *C. elegans*, and take in its larvae."""

    model_config = ConfigDict(use_attribute_docstrings=True)  # the window shows them

    length_um: float = Field(default=1000.0, gt=0, le=1e6)
    """A typical body's length."""
    width_um: float = Field(default=60.0, gt=0, le=1e5)
    """A typical body's width."""
    size_factor: float = Field(default=5.0, gt=1, le=20)
    """How many times smaller or larger than typical an animal may be."""
    max_speed_um_s: float = Field(default=500.0, gt=0, le=1e9)
    """The fastest that an animal goes, which sets how far off it is looked for."""
    min_brightness: float = Field(default=0.5, gt=0)
    """Counts below which a pixel is dark."""
    ghost_share: float = Field(default=0.2, ge=0, lt=1)
    """Under this share of the animals' brightness, a body may be a ghost or, if still, a mark."""
    memory_s: float = Field(default=2.0, ge=0)
    """How long a hidden animal is looked for."""
    min_duration_s: float = Field(default=0.5, ge=0)
    """Shorter tracks are dropped, unless they last for half of the video."""
    track_anything: bool = False
    """Track shapes of the right size even if they neither move nor look like animals."""
    calcium: bool = False
    """Whether the bodies are pharynges, whose brightness gives traces and pumps."""
    max_pump_rate_hz: float = Field(default=6.0, gt=0, le=100)
    """Calcium peaks that come faster than this are one pump."""
    min_pump_dff: float = Field(default=0.1, gt=0)
    """The least rise and fall of ΔF/F that counts as a pump."""
    response_s: float = Field(default=3.0, gt=0, le=3600)
    """How long before and after an event the animals' behaviour is compared."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.width_um >= self.length_um:
            raise ValueError("width_um must be less than length_um; give both in µm")
        return self

    @property
    def anatomy(self) -> Anatomy:
        """What kind of body the images show."""
        return PHARYNX if self.calcium else WORM

    @classmethod
    def preset(cls, name: str) -> Self:
        """The settings for a kind of animal.

        Args:
            name: `adult`, `larva`, `mixed` for a plate of all ages, or `pharynx`.
        """
        if name.lower() not in PRESETS:
            raise GaplessError(f"{name!r} is no tracking preset; use {', '.join(PRESETS)}")
        return cls(**PRESETS[name.lower()])

    @classmethod
    def for_instrument(cls, instrument: Instrument) -> Self:
        """The default settings.

        Args:
            instrument: Darkfield gives adults, and fluorescence pharynges.
        """
        return cls.preset("pharynx" if instrument.mode == "fluorescence" else "adult")

    @classmethod
    def from_options(cls, preset: str | None, changes: Iterable[str] | None) -> dict[str, Any]:
        """The changes to the default settings that `--preset` and `--set` ask for.

        Args:
            preset: A preset's name, or None.
            changes: Each is written as NAME=VALUE.
        """
        values = cls.preset(preset).model_dump() if preset else {}
        for change in changes or ():
            name, equals, value = change.partition("=")
            if not equals:
                raise GaplessError(f"--set {change} gives no value; write --set NAME=VALUE")
            values[name.strip().replace("-", "_")] = value.strip()
        return values
