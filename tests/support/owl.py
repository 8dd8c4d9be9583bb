"""A stand-in for Ramona's library `owl`, as awkward as its manual allows the real one to be.

It rounds its settings, blocks for a whole burst, and writes every call's images into the memory
that the last call returned.
"""

import sys
import threading
import time
from types import ModuleType, SimpleNamespace

import numpy as np

from support.cameras import picture

LINE_S = 10.1565e-6
SNAPSHOT_S = 0.07


def numbered(grid, shape):
    """Gives a burst's frame, upright and different for every sensor and number."""
    sensors = range(grid[0] * grid[1])
    return lambda number: np.reshape([picture(n, number, shape) for n in sensors], (*grid, *shape))


def install(monkeypatch, grid=(2, 3), scene=None):
    """Make `owl` importable. The list that is returned gets each array that is opened."""
    opened, module = [], ModuleType("owl.instruments")
    module.MCAM = lambda **_: opened.append(MockMcam(grid, scene)) or opened[-1]
    monkeypatch.setitem(sys.modules, "owl", ModuleType("owl"))
    monkeypatch.setitem(sys.modules, "owl.instruments", module)
    return opened


class MockMcam:
    def __init__(self, grid, scene):
        self.N_cameras, self._scene = grid, scene
        self.bin_mode, self.digital_gain, self.interlaced_hdr = 1, 1.0, True
        self._exposure_s, self._period_s, self._gain = 0.1, 0.1, 1.0
        self._window, self._video, self.dataset = (3136, 4224), None, None
        self.closed, self.start_delay_s, self.bursts = False, 0.0, []
        self.hurry = threading.Event()
        """Set it, and a burst's call returns without waiting for the burst's length."""

    @property
    def exposure(self):
        return self._exposure_s

    @exposure.setter
    def exposure(self, seconds):
        self._exposure_s = max(seconds // LINE_S, 1) * LINE_S

    @property
    def analog_gain(self):
        return self._gain

    @analog_gain.setter
    def analog_gain(self, gain):
        if not 1 <= gain <= 7.75:
            raise ValueError("analog_gain must lie between 1 and 7.75")
        self._gain = round(4 * gain) / 4

    @property
    def frame_rate_setpoint(self):
        return 1 / self._period_s

    @frame_rate_setpoint.setter
    def frame_rate_setpoint(self, fps):
        self._period_s = np.ceil(1 / fps / LINE_S) * LINE_S

    @property
    def frame_rate(self):
        return 1 / max(self._period_s, self._exposure_s + 20 * LINE_S)

    def select_center_pixels(self, shape, step=1):
        if shape[0] > 3136 or shape[1] > 4224:
            raise ValueError("the window is larger than the sensor")
        self._window = shape

    def acquire_full_field_of_view(self):
        time.sleep(SNAPSHOT_S)
        if self.dataset is None or self.dataset["images"].shape[2:] != self._shape:
            self.dataset = {"images": np.empty((*self.N_cameras, *self._shape), np.uint8)}
        self.dataset["images"][:] = self._upside_down(0)

    def allocate_video_buffer(self, N_frames, selection=None):  # noqa: N803
        grid = (
            self.N_cameras
            if selection is None
            else (selection.any(1).sum(), selection.any(0).sum())
        )
        if self._video is not None:
            self._video.fill(0)
        self._video = np.empty((N_frames, *grid, *self._shape), np.uint8)

    def acquire_high_speed_video(self, N_frames, selection_slice=np.s_[:, :]):  # noqa: N803
        time.sleep(self.start_delay_s)
        burst = SimpleNamespace(began_s=time.perf_counter(), frames=N_frames)
        self.bursts.append(burst)
        for number in range(N_frames):
            self._video[number] = self._upside_down(number)[selection_slice]
        self.hurry.wait(burst.began_s + N_frames / self.frame_rate - time.perf_counter())
        return {"images": self._video[:N_frames]}

    def close(self):
        self.closed = True

    @property
    def _shape(self):
        return self._window[0] // self.bin_mode, self._window[1] // self.bin_mode

    def _upside_down(self, number):
        return (self._scene or numbered(self.N_cameras, self._shape))(number)[..., ::-1, ::-1]
