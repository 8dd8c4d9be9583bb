"""A microscope as a careful workshop might build it from a design.

The filters are the published ones. Every other size is an assumption.
"""

import numpy as np
from numpy.typing import NDArray

from gapless.drivers.simulation.imaging.settings import ImagingSettings
from gapless.drivers.simulation.specimens.specimen import sample_pixel_um
from gapless.errors import GaplessError
from gapless.optics import Instrument, Spectrum, Vignetting
from gapless.optics.geometry import sensor_gains, sensor_poses, with_sensors
from gapless.optics.lens import RADIUS_UNIT_UM
from gapless.optics.spectrum import PUBLISHED_FILTERS

# Standard deviations.
_SENSOR_POSE = (20.0, 20.0, np.deg2rad(0.1))
_SENSOR_GAIN = 0.05
_SPOT_WEIGHT = 0.1
_DOE_TURN = np.deg2rad(0.2)
_DOE_SCALE = 0.002

_HOT_SHARE = 2e-5  # of the pixels


def as_built(instrument: Instrument, seed: int = 0) -> Instrument:
    """A plausible true microscope for a design.

    Its sensors are out of place and differ in gain, its DOE is slightly turned and has uneven
    spots, and its tube lens loses about half the light at the array's corners. It has its mode's
    published filter; in fluorescence that passes GFP's emission, defocused by axial colour.

    Args:
        instrument: The design. A spectrum or vignetting that it states is kept.
        seed: Draws another microscope of the same kind.
    """
    rng = _rng(seed, 0)
    poses, doe = sensor_poses(instrument), instrument.doe
    poses += rng.normal(0, _SENSOR_POSE, poses.shape)
    gains = sensor_gains(instrument) * rng.lognormal(0, _SENSOR_GAIN, len(poses))
    turn, scale = rng.normal(0, _DOE_TURN), rng.normal(1, _DOE_SCALE)
    mount = scale * np.array([(np.cos(turn), -np.sin(turn)), (np.sin(turn), np.cos(turn))])
    weights = doe.weights * rng.lognormal(0, _SPOT_WEIGHT, len(doe.weights))
    vignetting = _vignetting(instrument, rng)
    return with_sensors(instrument, poses, gains).replace(
        doe=doe.replace(affine=(mount @ doe.affine).tolist(), weights=weights.tolist()),
        vignetting=instrument.vignetting if instrument.vignetting.radial else vignetting,
        spectrum=instrument.spectrum or _spectrum(instrument, rng),
    )


def built_imaging(instrument: Instrument, seed: int = 0) -> ImagingSettings:
    """The flaws of a real lamp, stage and sensors, to go with `as_built`.

    Args:
        instrument: The microscope, whose pixels set how far the chip shakes and drifts.
        seed: Draws the direction of the drift.
    """
    pixel_um, heading = sample_pixel_um(instrument), _rng(seed, 1).uniform(0, 2 * np.pi)
    return ImagingSettings(
        flicker=0.01,
        shake_um=0.1 * pixel_um,
        drift_um=(pixel_um * np.sin(heading), pixel_um * np.cos(heading)),
        row_noise=0.3,
        fixed_pattern=0.5,
        hot_pixels=min(round(_HOT_SHARE * np.prod(instrument.frame_shape)), 100_000),
    )


def _rng(seed: int, purpose: int) -> np.random.Generator:
    if seed < 0:
        raise GaplessError(f"seed is {seed}, but it must be 0 or more")
    return np.random.default_rng([seed, 5, purpose])


def _vignetting(instrument: Instrument, rng: np.random.Generator) -> Vignetting:
    corner = np.hypot(*instrument.hull_um / 2) / RADIUS_UNIT_UM
    loss, quartic = rng.uniform(0.4, 0.55), rng.uniform(-0.3, 0.3)
    centre_y, centre_x = rng.uniform(-0.04, 0.04, 2) * corner
    radial = -loss * (1 - quartic) / corner**2, -loss * quartic / corner**4
    return Vignetting(centre=(centre_y, centre_x), radial=radial)


def _spectrum(instrument: Instrument, rng: np.random.Generator) -> Spectrum:
    band = PUBLISHED_FILTERS[instrument.mode]
    if instrument.mode == "darkfield":
        return band
    emission = _gfp_emission(band.centre_nm + np.linspace(-0.5, 0.5, 23) * band.width_nm)
    return band.replace(
        shape=emission.round(3).tolist(),
        focus_nm=rng.uniform(509, 516),  # a user focuses on the brightest colours
        defocus_um_nm=rng.uniform(6, 10),
    )


def _gfp_emission(wavelengths_nm: NDArray[np.float64]) -> NDArray[np.float64]:
    """A sketch of it: a peak at 509 nm, and a shoulder of a third near 540 nm."""
    peak = np.exp(-0.5 * ((wavelengths_nm - 508) / 10) ** 2)
    shoulder = np.exp(-0.5 * ((wavelengths_nm - 534) / 19) ** 2)
    return np.asarray(0.85 * peak + 0.36 * shoulder)
