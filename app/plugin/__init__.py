"""The napari plugin's reader and sample data. Layers are plain tuples, so nothing needs Qt.

napari asks every reader about every folder that is opened, so this file imports little.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

SOURCE_KEY = "gapless_path"
"""In a layer's metadata: the path that the reader opened."""

LayerData = tuple[Any, dict[str, Any], str]


def is_readable(path: str | Path) -> bool:
    """Whether a path is our recording, reconstruction or results, or an array's netCDF file."""
    from gapless.storage import kind_of, open_recording

    path = Path(path)
    try:
        if path.is_file() and path.suffix.lower() == ".nc":
            with open_recording(path):
                return True
        if not path.is_dir():
            return False
        if (path / "zarr.json").exists():
            return kind_of(path) is not None
        from gapless.tracking import is_results

        return is_results(path)
    except (OSError, ValueError):
        return False


def get_reader(path: str | Sequence[str]) -> Callable[[str], list[LayerData]] | None:
    """The reader's entry point: None for anything that is not ours."""
    if not isinstance(path, str | Path) or not is_readable(path):
        return None
    from gapless.app.plugin.reader import read_layers

    return read_layers
