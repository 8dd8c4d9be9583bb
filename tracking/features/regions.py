"""Named regions of the plate, their files, and the animals' visits to them."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from matplotlib.path import Path as Outline
from matplotlib.transforms import Bbox
from numpy.typing import NDArray
from pydantic import Field, model_validator

from gapless.errors import GaplessError
from gapless.files import atomic_write
from gapless.optics import Grid
from gapless.settings import Settings
from gapless.storage.spreadsheets import read_numbers, read_table, write_table
from gapless.tracking.curves import Floats
from gapless.tracking.features.measured import Measured
from gapless.tracking.timeline import row_times_s
from gapless.wording import counted, spelt_alike

_CORNER = ("region", "y_um", "x_um")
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
        if not radius_um > 0:
            raise GaplessError(
                f"the radius of {name!r} is {radius_um:g}; give a circle one above 0, and leave "
                "it empty for corners"
            )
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

    @property
    def area_um2(self) -> float:
        """The area within its outline."""
        points_um = np.array(self.points_um)
        return abs(float(_cross(points_um, np.roll(points_um, -1, axis=0)).sum())) / 2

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


def check_regions(regions: Iterable[Region], field: Grid | None = None) -> None:
    """Refuse regions that cannot be what was meant."""
    for region in regions:
        if _crosses_itself(np.array(region.points_um)):
            raise GaplessError(
                f"the outline of the region {region.name!r} crosses itself; "
                "give its corners in their order round it"
            )
        if field is not None:
            low, high = field.to_um(np.array([(0, 0), field.shape]) - 0.5)
            outline = Outline([*region.points_um, region.points_um[0]])
            if not outline.intersects_bbox(Bbox([low, high])):
                raise GaplessError(
                    f"the region {region.name!r} lies off the field; place it within "
                    f"y = {low[0]:.0f} to {high[0]:.0f} µm and x = {low[1]:.0f} to {high[1]:.0f} µm"
                )


def _cross(first: Floats, second: Floats) -> Floats:
    return np.asarray(first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0])


def _crosses_itself(starts: Floats) -> bool:
    """Two edges cross if the ends of each lie on both sides of the other."""
    ends = np.roll(starts, -1, axis=0)
    edges = ends - starts
    for start, end, edge in zip(starts, ends, edges, strict=True):
        parts_them = _cross(edge, starts - start) * _cross(edge, ends - start) < 0
        is_parted = _cross(edges, start - starts) * _cross(edges, end - starts) < 0
        if (parts_them & is_parted).any():
            return True
    return False


def load_regions(path: str | Path) -> tuple[Region, ...]:
    """Read a file of regions.

    Args:
        path: A CSV file with a corner in each row (`region`, `y_um`, `x_um`), in which a row with
            a `radius_um` is a circle; or a JSON file such as a results folder's `regions.json`.
    """
    path = Path(path)
    entries = None if path.suffix.lower() == ".json" else _read_csv(path)
    try:
        if entries is None:
            entries = json.loads(path.read_bytes())["regions"]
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


def _read_csv(path: Path) -> list[dict[str, Any]]:
    table = read_table(path, _CORNER)
    for heading in table:
        if heading != "radius_um" and re.match("r(_|$)|rad|diam", heading):
            raise GaplessError(
                f"{path} has a column {heading!r}; give circles' radii in µm under radius_um"
            )
    numbers = read_numbers(table, table.filter([*_CORNER[1:], "radius_um"]))
    rows = numbers.reindex(columns=[*_CORNER[1:], "radius_um"])
    rows["region"] = [name or None for name in spelt_alike(table["region"].tolist())]
    circles, corners = [], dict[str, list[list[float]]]()
    for line, row in rows.iterrows():
        if (lacking := row[list(_CORNER)].isna()).any():
            raise GaplessError(f"{path}, line {line}, has no {lacking.idxmax()}; fill it in")
        name, point = row["region"], [row["y_um"], row["x_um"]]
        if np.isnan(row["radius_um"]):
            corners.setdefault(name, []).append(point)
        else:
            circles.append({"name": name, "centre_um": point, "radius_um": row["radius_um"]})
    for name, points in corners.items():
        if len(points) < 3:
            raise GaplessError(
                f"{path}: the region {name!r} has {counted(len(points), 'corner')}; "
                "give it three or more, or a radius_um"
            )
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
            write_table(pd.DataFrame(rows, columns=list(_CORNER)), draft)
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
