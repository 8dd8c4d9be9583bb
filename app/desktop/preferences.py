"""What the window remembers from one day to the next."""

import json
import logging
from pathlib import Path

import platformdirs
from pydantic import Field, JsonValue, field_validator

from gapless.errors import GaplessError
from gapless.files import atomic_write, unused_path
from gapless.recon.backends import check_backend_name
from gapless.records import check_format_version
from gapless.settings import Settings
from gapless.user_folder import FOLDER_VARIABLE, settings_folder
from gapless.version import VERSION

FORMAT_VERSION = 2

_log = logging.getLogger(__name__)


class Preferences(Settings):
    """The window's settings and layout."""

    instrument: str = "darkfield"
    config: str = ""
    """A Micro-Manager configuration; empty for the simulator."""
    calibration: str = ""
    backend: str = "auto"
    controls: dict[str, float] = Field(default_factory=dict)
    """Exposure, gain and the like, as last set on that instrument and configuration."""
    folder: str = ""
    name: str = "recording"
    length_s: float = Field(default=2.0, ge=0, le=86400)
    pre_trigger_s: float = Field(default=0.0, ge=0, le=60)
    sparse: bool = False
    show_sensors: bool = False
    tail_s: float = Field(default=10.0, ge=0, le=60)
    live: dict[str, JsonValue] = Field(default_factory=dict)
    """The rest of live mode's forms, which check their own values. Since version 2."""
    geometry: str = ""
    docks: str = ""

    @field_validator("backend")
    @classmethod
    def _known_backend(cls, name: str) -> str:
        check_backend_name(name)
        return name


def preferences_path() -> Path:
    return settings_folder() / "window.json"


def default_folder() -> Path:
    """Where recordings go until the user chooses. It is made with the first one."""
    return platformdirs.user_documents_path() / "gapless"


def load_preferences() -> Preferences:
    """The remembered settings. A file that cannot be used is set aside, and the defaults apply."""
    path = preferences_path()
    try:
        return _parse(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        pass
    except OSError as error:
        _log.warning("%s cannot be read (%s), so the defaults apply.", path, error.strerror)
    except (ValueError, RecursionError) as error:
        _set_aside(path, str(error))
    return Preferences()


def save_preferences(preferences: Preferences) -> None:
    """Remember settings, whole or not at all. A failure is a notice, not an error."""
    path = preferences_path()
    header = {"format_version": FORMAT_VERSION, "gapless_version": VERSION}
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as draft:
            draft.write_text(json.dumps(header | preferences.model_dump(), indent=2), "utf-8")
    except (OSError, GaplessError) as error:
        _log.warning(
            "The settings could not be saved in %s (%s); set %s to a folder that you may write.",
            path.parent,
            error.strerror if isinstance(error, OSError) else error,
            FOLDER_VARIABLE,
        )


def _parse(data: bytes) -> Preferences:
    values = json.loads(data)
    if not isinstance(values, dict):
        raise ValueError("it holds no settings")
    check_format_version(values.pop("format_version", None), FORMAT_VERSION)
    values.pop("gapless_version", None)
    return Preferences(**values)


def _set_aside(path: Path, reason: str) -> None:
    aside = unused_path(path, ".damaged-")
    try:
        path.rename(aside)
    except OSError:
        aside = path
    _log.warning(
        "The settings file could not be used (%s), so the defaults apply. It is kept as %s.",
        reason,
        aside,
    )
