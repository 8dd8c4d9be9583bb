"""Named regions of the plate, their files, and the animals' visits to them."""

import csv
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from matplotlib.path import Path as Outline
from numpy.typing import NDArray
from pydantic import Field, model_validator

from gapless.errors import GaplessError
from gapless.files import atomic_write, text_encoding
from gapless.settings import Settings
from gapless.tracking.curves import Floats
from gapless.tracking.features.measured import Measured
from gapless.tracking.timeline import row_times_s

_COLUMNS = ["particle", "region", "time_s", "share", "entries", "first_entry_s"]


class Region(Settings):
    """A part of the plate, such as a lawn of food."""

    name: Annotated[str, Field(min_length=1)]
    points_um: Annotated[tuple[tuple[float, float], ...], Field(min_length=3)]
    """The corners (y, x) of its outline, in the µm of the tracks."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if np.linalg.matrix_rank(np.diff(self.points_um, axis=0)) < 2:
            raise ValueError(f"the region {self.name!r} has no area; give corners that enclose one")
        return self

    @classmethod
    def circle(cls, name: str, centre_um: Sequence[float], radius_um: float) -> Self:
        """A round region.

        Args:
            name: Its name in the tables.
            centre_um: (y, x).
            radius_um: Its radius.
        """
        angles = np.linspace(0, 2 * np.pi, 96, endpoint=False)
        points_um = np.add(centre_um, radius_um * np.column_stack([np.sin(angles), np.cos(angles)]))
        return cls(name=name, points_um=points_um.round(3).tolist())

    @classmethod
    def rectangle(cls, name: str, edges_um: Sequence[float]) -> Self:
        """An upright rectangular region.

        Args:
            name: Its name in the tables.
            edges_um: Its top, left, bottom and right.
        """
        top, left, bottom, right = edges_um
        return cls(
            name=name, points_um=((top, left), (top, right), (bottom, right), (bottom, left))
        )

    def contains(self, points_um: Floats) -> NDArray[np.bool_]:
        """Which points lie inside.

        Args:
            points_um: (y, x), shaped (n, 2).
        """
        return np.asarray(Outline(self.points_um).contains_points(points_um))


def with_distinct_names(regions: Iterable[Region]) -> tuple[Region, ...]:
    regions = tuple(regions)
    names = [region.name for region in regions]
    if twice := [name for name in names if names.count(name) > 1]:
        raise GaplessError(f"two regions are named {twice[0]!r}; give each its own name")
    return regions


def load_regions(path: str | Path) -> tuple[Region, ...]:
    """Read a file of regions.

    Args:
        path: A CSV file with a corner in each row (`region`, `y_um`, `x_um`), in which a row with
            a `radius_um` is a circle; or a JSON file such as a results folder's `regions.json`.
    """
    path = Path(path)
    rows = [] if path.suffix.lower() == ".json" else read_table(path)
    try:
        entries = _from_rows(rows) if rows else json.loads(path.read_bytes())["regions"]
        return with_distinct_names(
            Region.circle(**entry) if "radius_um" in entry else Region(**entry) for entry in entries
        )
    except GaplessError as error:
        raise GaplessError(f"{path}: {error}") from None
    except (OSError, ValueError, KeyError, TypeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else f"{error!s:.120}"
        raise GaplessError(
            f"{path} cannot be read as regions ({cause}); "
            "give a CSV file with the columns region, y_um and x_um, or a regions.json"
        ) from None


def read_table(path: Path) -> list[dict[str, str]]:
    """The rows of a CSV file as any spreadsheet may have saved it, by lower-case headings."""
    try:
        data = path.read_bytes()
        try:
            text = data.decode(text_encoding(data))
        except UnicodeDecodeError:
            text = data.decode("cp1252")
        separator = max(",;\t", key=text.partition("\n")[0].count)
        lines = [
            [cell.strip() for cell in line]
            for line in csv.reader(io.StringIO(text, None), delimiter=separator)
        ]
        headings, *rows = [line for line in lines if any(line)] or [[]]
    except (OSError, ValueError, csv.Error) as error:
        raise GaplessError(f"{path} cannot be read ({error!s:.120}); give a CSV file") from None
    if not rows:
        raise GaplessError(f"{path} has no rows; give a CSV file with a line of headings, and rows")
    return [
        {name.lower(): cell for name, cell in zip_longest(headings, row, fillvalue="") if name}
        for row in rows
    ]


def _from_rows(rows: list[dict[str, str]]) -> list[dict[str, Any]]:
    circles, corners = [], dict[str, list[list[float]]]()
    for row in rows:
        point = [float(row[name].replace(",", ".")) for name in ("y_um", "x_um")]
        if radius := row.get("radius_um"):
            radius_um = float(radius.replace(",", "."))
            circles.append({"name": row["region"], "centre_um": point, "radius_um": radius_um})
        else:
            corners.setdefault(row["region"], []).append(point)
    return circles + [{"name": name, "points_um": points} for name, points in corners.items()]


def save_regions(regions: Iterable[Region], path: str | Path) -> None:
    """Write regions to a file, to use them on other plates.

    Args:
        regions: The regions.
        path: JSON if its name ends in `.json`, and else CSV. A file there is replaced.
    """
    with atomic_write(Path(path)) as draft:
        if Path(path).suffix.lower() != ".json":
            rows = [(region.name, *point) for region in regions for point in region.points_um]
            pd.DataFrame(rows, columns=["region", "y_um", "x_um"]).to_csv(draft, index=False)
        else:
            entries = [region.model_dump(mode="json") for region in regions]
            draft.write_text(json.dumps({"regions": entries}), encoding="utf-8")


def region_times(
    animals: Mapping[int, Measured], regions: Sequence[Region], margin_um: float
) -> pd.DataFrame:
    """A row for each animal and region. To enter again, one must have left by over `margin_um`."""
    around_um = margin_um * np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])
    rows = []
    for particle, animal in animals.items():
        points_um = np.column_stack([animal.track["y_um"], animal.track["x_um"]])
        weights_s, after_gap = row_times_s(animal.steps_s), animal.steps_s == 0
        for region in regions:
            inside = region.contains(points_um)
            near = np.any([region.contains(points_um + shift) for shift in around_um], axis=0)
            clear = np.flatnonzero(inside | ~near | after_gap)
            entries = clear[1:][inside[clear[1:]] & ~inside[clear[:-1]] & ~after_gap[clear[1:]]]
            time_s = weights_s @ inside
            share = time_s / weights_s.sum() if weights_s.any() else inside.mean()
            first_s = animal.track["t_s"][entries[0]] if len(entries) else np.nan
            rows.append((particle, region.name, time_s, share, len(entries), first_s))
    return pd.DataFrame(rows, columns=_COLUMNS)
