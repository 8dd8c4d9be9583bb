"""Judging an instrument's spots, and the field and throughput that they give."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.optics.design.coverage import Period
from gapless.optics.geometry import copies_seen, field_grid
from gapless.optics.instrument_file import InstrumentLike, load_instrument
from gapless.optics.spectrum import PUBLISHED_FILTERS

_Pair = tuple[float, float]

_FIELD_SAMPLES = 200


@dataclass(frozen=True)
class DesignCheck:
    """Lengths are in the image plane unless their name says `sample`, and pairs are (y, x)."""

    problems: tuple[str, ...]
    """A sentence for each of the two screens that fails."""

    pan_visible: bool
    visible_spots: tuple[float, ...]
    """The shares of one period of the array that are seen by 0, 1, 2, … spots."""
    ambiguous: bool
    """Whether two positions of a point give the very same image."""
    ambiguous_share: float
    autocorrelation_peak: float
    """The largest share of the spots that a shift lays on other spots: at best 1 / spots."""
    triple_correlation: float
    """The same among the visible spots only, averaged over the positions that have any."""
    extent_um: _Pair
    gap_um: _Pair
    spots: int
    scale_robustness: float
    """The largest over the smallest scale of `scale_range`, or 0 without one."""
    scale_range: _Pair | None
    """Within 0.8 to 1.2, the scales of the pattern at which it passes both screens."""

    hull_um: _Pair
    field_um: _Pair
    field_sample_um: _Pair
    field_px: tuple[int, int]
    field_seen_share: float
    """Parts of the extrapolated margin reach no sensor."""
    megapixels: float
    field_gain: float
    """The field's pixels for each of the sensors'."""
    frame_rate_fps: float
    """The lower of the readout limit and the bandwidth limit, at 8 bits."""
    throughput_gp_s: float

    wavelength_nm: float
    bandwidth_nm: float
    spectral_blur_um: float
    """The radial smear of the outermost spot."""
    sharp_bandwidth_nm: float | None
    """The bandwidth that smears that spot over two pixels."""


def check_design(
    instrument: InstrumentLike = "darkfield",
    *,
    wavelength_nm: float | None = None,
    bandwidth_nm: float | None = None,
) -> DesignCheck:
    """Judge an instrument's spots, field and throughput.

    Args:
        instrument: A preset's name, an instrument file or an `Instrument`.
        wavelength_nm: The filter's centre. By default that of the instrument's spectrum, or else of
            its mode's published filter.
        bandwidth_nm: The filter's full width, with the same defaults.
    """
    instrument = load_instrument(instrument)
    band = instrument.spectrum or PUBLISHED_FILTERS[instrument.mode]
    wavelength_nm = band.centre_nm if wavelength_nm is None else wavelength_nm
    bandwidth_nm = band.width_nm if bandwidth_nm is None else bandwidth_nm
    if not 0 <= bandwidth_nm < wavelength_nm < math.inf:
        raise GaplessError(
            f"a filter of {wavelength_nm:g}/{bandwidth_nm:g} nm is impossible; "
            "the bandwidth must be between 0 and the wavelength"
        )
    period, spots_um = Period(instrument), instrument.doe.offsets_um
    shares, visible = period.cells(spots_um)
    visible_spots = np.bincount(visible.sum(axis=1), shares)
    survey = period.survey(spots_um[None])
    blind, ambiguous = float(survey.blind[0, 0]), float(survey.ambiguous[0, 0])
    overlaps = _overlaps(spots_um, period.same_um)
    seen = visible.any(axis=1)
    correlations = (visible[seen] @ overlaps.T).max(axis=1, initial=0) / visible[seen].sum(axis=1)

    grid, sensor_pixels = field_grid(instrument), math.prod(instrument.frame_shape)
    pixels, radius_um = math.prod(grid.shape), float(np.hypot(*spots_um.T).max())
    places = (np.moveaxis(np.indices((_FIELD_SAMPLES,) * 2), 0, -1) + 0.5) / _FIELD_SAMPLES
    frame_rate_fps = min(
        instrument.sensor.readout_fps * instrument.sensor.binning,
        instrument.array.bandwidth_gb_s * 1e9 / sensor_pixels,
    )
    return DesignCheck(
        problems=_problems(blind, ambiguous),
        pan_visible=blind == 0,
        visible_spots=tuple(visible_spots.tolist()),
        ambiguous=ambiguous > 0,
        ambiguous_share=ambiguous,
        autocorrelation_peak=float(overlaps.sum(axis=1).max(initial=0) / len(spots_um)),
        triple_correlation=float(np.average(correlations, weights=shares[seen])),
        extent_um=_pair(np.ptp(spots_um, axis=0)),
        gap_um=_pair(period.gap_um),
        spots=len(spots_um),
        scale_robustness=period.robustness(spots_um),
        scale_range=period.scale_range(spots_um),
        hull_um=_pair(instrument.hull_um),
        field_um=_pair(np.array(grid.shape) * instrument.pixel_um),
        field_sample_um=_pair(np.array(grid.shape) * grid.pixel_um),
        field_px=grid.shape,
        field_seen_share=float(
            (copies_seen(instrument, grid.to_um(places * grid.shape)) > 0).mean()
        ),
        megapixels=pixels / 1e6,
        field_gain=pixels / sensor_pixels,
        frame_rate_fps=frame_rate_fps,
        throughput_gp_s=pixels * frame_rate_fps / 1e9,
        wavelength_nm=wavelength_nm,
        bandwidth_nm=bandwidth_nm,
        spectral_blur_um=radius_um * bandwidth_nm / wavelength_nm,
        sharp_bandwidth_nm=2 * instrument.pixel_um * wavelength_nm / radius_um
        if radius_um
        else None,
    )


def _overlaps(spots_um: NDArray[np.float64], same_um: float) -> NDArray[np.float32]:
    """For each shift from one spot to another: which spots it lays on a spot, as (shift, spot)."""
    vectors_um = spots_um[:, None] - spots_um
    return np.array(
        [
            (np.abs(vectors_um - shift_um) < same_um).all(axis=2).any(axis=1)
            for shift_um in vectors_um[~np.eye(len(spots_um), dtype=bool)]
        ],
        np.float32,
    ).reshape(-1, len(spots_um))


def _problems(blind: float, ambiguous: float) -> tuple[str, ...]:
    problems = []
    if blind:
        problems.append(f"not pan-visible: {100 * blind:.3g}% of the positions reach no sensor")
    if ambiguous:
        problems.append(
            f"ambiguous: {100 * ambiguous:.3g}% of the positions give the same image as another"
        )
    return tuple(problems)


def _pair(values: NDArray[np.float64]) -> _Pair:
    return round(float(values[0]), 3), round(float(values[1]), 3)
