"""Acquisition at full size: the ring buffer, native cameras, a lossless burst and sparse recording.

    python benchmarks/acquisition.py [stream] [native] [burst] [sparse] [quality] [--folder DISK]

`burst` needs about 11 GB of free memory and 4 GB of disk; `native` needs mm-test-adapters.
"""

import argparse
import statistics
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from gapless.drivers import Controls, Protocol, Recorder, open_array, plan_recording
from gapless.drivers.simulation import Imager, make_specimen, truth_image
from gapless.drivers.simulation.scoring import nrmse
from gapless.drivers.streaming.priority import raise_thread_priority
from gapless.optics import field_grid, load_instrument
from gapless.recon import Reconstructor
from gapless.storage import RecordingWriter, open_recording

STREAM_FRAMES = 1800
BURST_FRAMES = 240
NATIVE_SECONDS, NATIVE_ROUNDS = 2.0, 9
SPARSE_SECONDS = 10.0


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
        torn, figures, _ = stream_with(array, changes_on_loan)
        show(f"{STREAM_FRAMES} frames into the ring, by the wall clock", figures)
        show("  torn, of the frames borrowed for 0.2 s", f"{sum(torn)} of {len(torn)}")
        solver = Reconstructor(array.instrument)
        solver.preview(array.snap())
        previews, figures, seconds = stream_with(array, lambda frame: solver.preview(frame).number)
        show("  with the preview running", figures)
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


def sparse(folder):
    with open_array() as array:
        lossless = plan_recording(array, folder / "sparse", Protocol())
        plan = plan_recording(array, folder / "sparse", Protocol(), sparse=True)
        rate_fps = min(120.0, round(plan.sustained_fps))
        array.apply(Controls(frame_rate_fps=rate_fps))
        protocol, waiting = Protocol(frames=round(SPARSE_SECONDS * rate_fps)), 0
        with Recorder(array, folder / "sparse", protocol, sparse=True) as recorder:
            recorder.start()
            while not recorder.wait(0.1):
                status = recorder.status
                waiting = max(waiting, status.frames_acquired - status.frames_stored)
            status = recorder.status
    frame_bytes = status.size_bytes / status.frames_stored
    show("Lossless, the rate promised", f"{lossless.sustained_fps:.1f} fps")
    show("Sparse, the rate promised", f"{plan.sustained_fps:.1f} fps")
    show(
        f"  recorded for {SPARSE_SECONDS:g} s",
        f"{status.acquired_fps:.1f} fps, {status.frames_lost} lost, at most {waiting} waiting",
    )
    show("  size", f"{frame_bytes / 1e6:.2f} MB, {lossless.size_bytes / frame_bytes:.1f}× smaller")


def quality(folder):
    instrument = load_instrument()
    specimen = make_specimen("worms", instrument)
    imager, truth = Imager(instrument, specimen), truth_image(specimen, 2.0, field_grid(instrument))
    sizes, errors = [], []
    for name in ("lossless", "sparse"):
        with RecordingWriter(folder / name, instrument, sparse=name == "sparse") as writer:
            for number in range(3):  # the last is scored: its worms have moved since the first
                writer.append(imager.frame(number, t_s=float(number)))
        with open_recording(folder / name) as recording:
            image = Reconstructor(instrument).reconstruct(recording.read(2)).image
        sizes.append(writer.bytes_written)
        errors.append(nrmse(image, truth))
    show("60 worms drawn afresh: sparse against lossless", f"{sizes[0] / sizes[1]:.1f}× smaller")
    show("  nrmse of the reconstruction", f"{errors[1]:.4f} against {errors[0]:.4f}")


def main():
    parts = {part.__name__: part for part in (stream, native, burst, sparse, quality)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; default: all")
    parser.add_argument("--folder", help="the disk to write to; default: the temporary folder")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
