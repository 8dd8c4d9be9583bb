"""Acquisition at full size: the ring buffer, native cameras, a lossless burst and sparse recording.

    python benchmarks/acquisition.py [stream] [native] [burst] [sparse] [pillared] [quality]

`burst` needs about 11 GB of free memory and 4 GB of disk, and `sparse` and `pillared` about 16 GB
and 8 GB; `native` needs mm-test-adapters. `--folder` names the disk.
"""

import argparse
import itertools
import statistics
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy import ndimage

from gapless.drivers import Protocol, Recorder, SensorArray, open_array, plan_recording
from gapless.drivers.buffer.copying import copy_image
from gapless.drivers.micromanager.core import ArrayCore
from gapless.drivers.micromanager.devices import Devices
from gapless.drivers.micromanager.paced_camera import TIME_TAG, PacedCamera
from gapless.drivers.simulation import Imager, make_specimen, pillars, truth_image
from gapless.drivers.simulation.scoring import nrmse
from gapless.drivers.streaming.priority import raise_thread_priority
from gapless.optics import field_grid, load_instrument
from gapless.recon import Reconstructor
from gapless.storage import RecordingWriter, open_recording
from gapless.storage.ome_zarr.sparse.static import learnt_from
from gapless.storage.ome_zarr.sparse.thinning import Thinner

STREAM_FRAMES = 1800
BURST_FRAMES = 240
NATIVE_SECONDS, NATIVE_ROUNDS = 2.0, 9
SPARSE_SECONDS, PILLAR_SECONDS = 15.0, 26
INSTRUMENT = load_instrument()


def show(name, value):
    print(f"{name:<58}{value}", flush=True)


def stream_with(array, reader):
    """Stream while `reader(frame)` is given the newest frame; returns its results."""
    results, before = [], array.status
    array.start(STREAM_FRAMES)
    with array.ring.newest(before.frames_acquired - 1, timeout_s=60) as first:
        first_number, start_s, cpu_s = first.number, time.perf_counter(), time.process_time()

    def read():
        after = first_number
        while array.running:
            with array.ring.newest(after, timeout_s=0.1) as frame:
                if frame:
                    after = frame.number
                    results.append(reader(frame))

    thread = threading.Thread(target=read)
    thread.start()
    with array.ring.newest(before.frames_acquired + STREAM_FRAMES - 2, timeout_s=120) as last:
        seconds = time.perf_counter() - start_s
        rate_fps, cores = (last.number - first_number) / seconds, time.process_time() - cpu_s
    thread.join()
    array.wait()
    lost = array.status.frames_lost - before.frames_lost
    return results, f"{rate_fps:.1f} fps, {lost} lost, {cores / seconds:.2f} cores", seconds


def stream(folder):
    def changes_on_loan(frame):
        before = frame.pixels[..., ::16, :].copy()
        time.sleep(0.2)
        return not np.array_equal(before, frame.pixels[..., ::16, :])

    with open_array() as array:
        torn, metrics, _ = stream_with(array, changes_on_loan)
        show(f"{STREAM_FRAMES} frames into the ring, by the wall clock", metrics)
        show("  torn, of the frames borrowed for 0.2 s", f"{sum(torn)} of {len(torn)}")
        solver = Reconstructor(array.instrument, backend=arguments.backend)
        solver.preview(array.snap())
        previews, metrics, seconds = stream_with(array, lambda frame: solver.preview(frame).number)
        show("  with the preview running", metrics)
        show("  previews", f"{len(previews) / seconds:.1f} a second")


def demo_config(folder):
    labels = [f"Cam{n}" for n in range(48)]
    values = {"OnCameraCCDXSize": 4096, "OnCameraCCDYSize": 3136, "Binning": 4}
    values |= {"FastImage": 1, "Exposure": 8}
    lines = [f"Device,{label},DemoCamera,DCam" for label in labels]
    lines.append("Property,Core,Initialize,1")
    lines += [f"Property,{label},{k},{v}" for label in labels for k, v in values.items()]
    (folder / "demo.cfg").write_text("\n".join(lines))
    return folder / "demo.cfg", labels


def bare_rate(core, labels):
    """Images a second that a loop pops, with their tags, and throws away."""
    for label in labels:
        core.startSequenceAcquisition(label, 2**31 - 1, 0, False)
    images, start_s = 0, time.perf_counter()
    while (seconds := time.perf_counter() - start_s) < NATIVE_SECONDS:
        if core.getRemainingImageCount():
            try:
                core.popNextImageAndMD()
                images += 1
            except IndexError:  # an overflow emptied the buffer just then
                pass
        else:
            time.sleep(0.001)
    for label in labels:
        core.stopSequenceAcquisition(label)
    return images / seconds


def our_rate(array):
    """Images a second that reach their place in a published frame."""

    def images():
        status = array.status
        missed = sum(sensor.frames_missed for sensor in array.health())
        return 48 * (status.frames_acquired - status.frames_lost) - missed, time.perf_counter()

    array.start()
    array.snap()
    before, start_s = images()
    time.sleep(NATIVE_SECONDS)
    after, end_s = images()
    array.stop()
    return (after - before) / (end_s - start_s)


def native(folder):
    config, labels = demo_config(folder)
    with open_array(config=config) as array:
        # In turns, and compared turn by turn, because a computer's speed drifts.
        rates = [(bare_rate(array.core, labels), our_rate(array)) for _ in range(NATIVE_ROUNDS)]
        status = array.status
    bare, ours = (statistics.median(each) / 48 for each in zip(*rates, strict=True))
    shares = [ours / bare for bare, ours in rates]
    show("48 DemoCameras, bare pymmcore-plus loop", f"{bare:.1f} fps")
    show("  assembled in the ring", f"{ours:.1f} fps, {statistics.median(shares):.0%} of it")
    show(f"  the worst and best of {NATIVE_ROUNDS} turns", f"{min(shares):.0%}, {max(shares):.0%}")
    show("  lost", f"{status.frames_lost} of {status.frames_acquired} frames")
    with ThreadPoolExecutor(1) as pool:
        allowed = pool.submit(raise_thread_priority).result()
    show("  the system allows a raised priority", "yes" if allowed else "no")


def burst(folder):
    with open_array() as array:
        array.keep_history(BURST_FRAMES / 120)  # so that the frames are still there to compare
        with Recorder(array, folder / "burst", Protocol(frames=BURST_FRAMES)) as recorder:
            start_s = time.perf_counter()
            recorder.start()
            recorder.wait()
            seconds, status = time.perf_counter() - start_s, recorder.status
        originals = [frame for _, frame in array.ring.history()][-BURST_FRAMES:]
        with open_recording(folder / "burst") as recording:
            pairs = zip(originals, recording, strict=True)
            same = sum(np.array_equal(ours.pixels, read.pixels) for ours, read in pairs)
    show(
        f"Lossless burst of {BURST_FRAMES} frames",
        f"{status.acquired_fps:.1f} fps, {status.frames_stored} stored, {status.frames_lost} lost",
    )
    show("  read back bit for bit", f"{same} of {BURST_FRAMES}")
    show("  on disk", f"{status.size_bytes / 1e9:.2f} GB after {seconds:.1f} s")


class PillarCamera(PacedCamera):
    """Pillars under a flickering lamp that drift by 2 pixels, and worms that move once a second.

    Drawing that takes far longer than a frame, so an image is drawn beforehand for each second.
    """

    def __init__(self, instrument):
        super().__init__(instrument)
        static = Imager(instrument, pillars(instrument)).light()
        worms = Imager(instrument, make_specimen("worms", instrument))
        rng, self.images, self.born_s = np.random.default_rng(0), [], None
        for second in range(PILLAR_SECONDS):
            light = worms.light(float(second))
            for place in np.ndindex(light.shape[:2]):
                shift = np.array([0.6, 0.8]) * second * 2 / 15
                light[place] += ndimage.shift(static[place], shift, order=1, mode="nearest")
            light *= np.float32(1 + 0.02 * rng.standard_normal())
            noise = np.sqrt(1 + 0.05 * light) * rng.standard_normal(light.shape, np.float32)
            self.images.append((light + 4 + noise).round().clip(0, 255).astype(np.uint8))

    def dtype(self):
        return np.uint8

    def get_exposure(self):
        return 5.0

    def set_exposure(self, exposure):
        raise NotImplementedError

    def start_sequence(self, n, get_buffer):
        start_s, period_s = time.perf_counter(), 1 / self.instrument.frame_rate_fps
        self.born_s = self.born_s or start_s
        for number in itertools.count() if n is None else range(n):
            if not self.wait_until(due_s := start_s + number * period_s):
                return
            second = int(due_s - self.born_s) % (2 * PILLAR_SECONDS - 2)  # there and back again
            image = self.images[min(second, 2 * PILLAR_SECONDS - 2 - second)]
            copy_image(image.reshape(self.shape()), get_buffer(self.shape(), np.uint8))
            yield {TIME_TAG: due_s}


def sparse_burst(array, path, name):
    rate_fps = array.instrument.frame_rate_fps
    protocol = Protocol(frames=round(SPARSE_SECONDS * rate_fps))
    plan = plan_recording(array, path, protocol, sparse=True)
    show(f"{name}: the longest sparse burst", f"{plan.longest_frames / rate_fps:.1f} s")
    protocol = Protocol(frames=min(protocol.frames, int(0.9 * plan.longest_frames)))
    with Recorder(array, path, protocol, sparse=True) as recorder:
        start_s, cpu_s = time.perf_counter(), time.process_time()
        recorder.start()
        while recorder.status.filming:
            time.sleep(0.1)
        filmed_s, cpu_s = time.perf_counter() - start_s, time.process_time() - cpu_s
        recorder.wait()
        seconds, status = time.perf_counter() - start_s, recorder.status
    show(
        f"  {protocol.frames} frames",
        f"{status.acquired_fps:.1f} fps, {status.frames_lost} lost, taken in {filmed_s:.1f} s on "
        f"{cpu_s / filmed_s:.2f} cores",
    )
    show("  on disk", f"{status.size_bytes / 1e9:.2f} GB after {seconds:.1f} s")


def sparse(folder):
    with open_array(INSTRUMENT) as array:
        lossless = plan_recording(array, folder / "sparse", Protocol())
        rate_fps = array.instrument.frame_rate_fps
        show("Lossless: the longest burst", f"{lossless.longest_frames / rate_fps:.1f} s")
        show("  the rate that can be sustained", f"{lossless.sustained_fps:.1f} fps")
        sparse_burst(array, folder / "sparse", "60 worms")


def pillared(folder):
    core = ArrayCore.without_adapters()
    core.loadPyDevice("Array", PillarCamera(INSTRUMENT))
    core.initializeAllDevices()
    with SensorArray(Devices(core, INSTRUMENT, ["Array"])) as array:
        sparse_burst(array, folder / "sparse", "60 worms among pillars")


def quality(folder):
    worms = make_specimen("worms", INSTRUMENT)
    truth = truth_image(worms, 9.0, field_grid(INSTRUMENT))
    static = Imager(INSTRUMENT, pillars(INSTRUMENT))
    still = pillars(INSTRUMENT).sprites()
    among_pillars = SimpleNamespace(sprites=lambda t_s: (*worms.sprites(t_s), *still))
    for name, specimen in (("60 worms", worms), ("among pillars", among_pillars)):
        imager, thinner, background, errors = Imager(INSTRUMENT, specimen), None, None, []
        if specimen is not worms:
            learned = learnt_from([imager.frame(n, t_s=n / 2) for n in range(16)])
            thinner = Thinner(INSTRUMENT.frame_shape, np.dtype(np.uint8), learned)
            background = static.light() + np.float32(static.settings.black_level)
        frames = [imager.frame(16 + n, t_s=8.0 + n) for n in range(2)]  # the second is scored
        for options in ({}, {"sparse": True, "background": thinner}):
            with RecordingWriter(folder / "r", INSTRUMENT, overwrite=True, **options) as writer:
                for frame in frames:
                    writer.append(frame)
            with open_recording(folder / "r") as recording:
                solver = Reconstructor(INSTRUMENT, backend=arguments.backend)
                solver.background = background
                errors.append(nrmse(solver.reconstruct(recording.read(1)).image, truth))
        show(f"{name}: nrmse, sparse against lossless", f"{errors[1]:.4f} against {errors[0]:.4f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (stream, native, burst, sparse, pillared, quality)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; default: all")
    parser.add_argument("--folder", help="the disk to write to; default: the temporary folder")
    parser.add_argument("--backend", default="cpu")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            parts[name](Path(folder))
