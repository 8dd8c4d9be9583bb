"""Small experiments to review, drawn from the simulator's truth so that no solver is needed."""

import dataclasses

import numpy as np

from gapless.drivers.simulation import Animals, Pharynx, Worm, truth_image
from gapless.optics import field_grid
from gapless.storage import ReconstructedFrame, ReconstructionWriter, open_reconstruction
from gapless.tracking import Results, TrackingSettings, load_results, track_reconstruction
from gapless.tracking.linking.identity import PossibleSwitch
from gapless.tracking.observations import PARTIAL
from gapless.tracking.results.folder import read_automatic
from support.instruments import SMALL

SLOW = SMALL.replace(frame_rate_fps=4)
"""Cheap to keep streaming."""

WORMS = Animals(
    [
        Worm(path_um=[(-1200, -1000), (-1200, 0)], speed_um_s=100),
        Worm(path_um=[(0, 800), (1000, 800)], speed_um_s=200),
        Worm(path_um=[(1200, -1000), (1200, -2000)], speed_um_s=50),
    ]
)
PUMPS_S = (0.4, 0.9, 1.4)
PHARYNX = Animals([Pharynx(path_um=[(0, 0), (0, 500)], speed_um_s=20, pumps_s=PUMPS_S)])


def write_reconstruction(path, specimen, numbers, fps, instrument=SMALL):
    grid, times_s = field_grid(instrument), np.divide(numbers, fps)
    with ReconstructionWriter.create(path, instrument, numbers, times_s) as writer:
        for index, (number, t_s) in enumerate(zip(numbers, times_s, strict=True)):
            writer.write(index, ReconstructedFrame(truth_image(specimen, t_s, grid), number, t_s))
    return path


def write_results(folder, specimen=WORMS, numbers=(0, 1, 2, 3, 6, 7, 8, 9), fps=4, preset="adult"):
    """Frames 4 and 5 are missing by default."""
    folder.mkdir()
    video = write_reconstruction(folder / "reconstruction.ome.zarr", specimen, numbers, fps)
    track_reconstruction(open_reconstruction(video), TrackingSettings.preset(preset)).save(folder)
    return folder


def write_partial_copy(source, folder, particle, rows):
    """The same results, with an animal partly out of view in a slice of its rows."""
    automatic = read_automatic(source)
    own = automatic.tracks[particle].copy()
    own["state"][rows], own["measured"][rows] = PARTIAL, False
    Results(dataclasses.replace(automatic, tracks=automatic.tracks | {particle: own})).save(folder)
    return folder


def write_doubted_copy(source, folder, frames):
    """The same results, with a doubt between the first two animals at each of `frames`."""
    automatic, tracks = read_automatic(source), load_results(source).tracks
    first, second = sorted(automatic.tracks)[:2]
    rows = tracks[(tracks["particle"] == first) & tracks["frame"].isin(frames)]
    doubts = [
        PossibleSwitch(row.frame, row.t_s, first, second, row.y_um, row.x_um, "they touched", 0.5)
        for row in rows.itertuples()
    ]
    Results(dataclasses.replace(automatic, switches=tuple(doubts))).save(folder)
    return folder
