"""Each reader gives a result or a one-line refusal, and our own formats are never misread."""

import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from gapless import GaplessError
from gapless.optics import save_instrument
from gapless.storage import describe, load_calibration, open_reconstruction, open_recording
from support.files import (
    MAT,
    MICRO,
    noise_video,
    write_mcam,
    write_micro_manager,
    write_raw,
    write_reconstruction,
)

VIDEO = noise_video(2) // 16
CHANNELS = VIDEO.reshape(2, 6, 24, 32)
STAMPS = {"software_timestamp": (("frame_number",), [0, 10**8])}
WRITERS = {
    "contiguous.nc": lambda path: write_mcam(path, VIDEO, variables=STAMPS),
    "chunked.nc": lambda path: write_mcam(path, VIDEO, compression="gzip"),
    "pages.tif": lambda path: tifffile.imwrite(path, CHANNELS, metadata=None),
    "shaped.tif": lambda path: tifffile.imwrite(path, CHANNELS),
    "imagej.tif": lambda path: tifffile.imwrite(path, CHANNELS, imagej=True),
    "zipped.ome.tif": lambda path: tifffile.imwrite(
        path, CHANNELS, compression="zlib", metadata={"axes": "TCYX"}
    ),
    "run_MMStack.tif": lambda path: write_micro_manager(
        path, CHANNELS, list("ABCDEF"), list(np.ndindex(2, 6))
    ),
    "plain.mat": lambda path: scipy.io.savemat(path, MAT),
    "zipped.mat": lambda path: scipy.io.savemat(path, MAT, do_compression=True),
    "calibration.toml": lambda path: save_instrument(MICRO, path),
    "lossless": lambda path: write_raw(path, VIDEO),
    "sparse": lambda path: write_raw(path, VIDEO, sparse=True),
    "reconstruction": write_reconstruction,
}
OURS = ["lossless", "sparse", "reconstruction"]
FOREIGN = [name for name in WRITERS if name not in OURS]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("damaged")
    for name, write in WRITERS.items():
        write(folder / name)
    return folder


def content(path):
    """All that is read from a file, as a set of comparable items."""
    if path.suffix in (".mat", ".toml"):
        return {load_calibration(path, MICRO)}
    describe(path, MICRO)
    if path.name == "reconstruction":
        stored = open_reconstruction(path)
        indices = np.flatnonzero(stored.written())
        frames = [stored.read(i, level) for i in indices for level in range(len(stored.grids))]
        items = {
            (f.number, f.t_s, f.quality, f.image.grid, f.image.dense().tobytes()) for f in frames
        }
        return items | {stored.instrument, stored.complete}
    with open_recording(path, None if path.name in OURS else MICRO) as stored:
        items = {(frame.number, frame.t_s, frame.pixels.tobytes()) for frame in stored}
        return items | {stored.instrument, stored.complete}


def content_after(path, file, change):
    """The content once `change` has been made to one file's bytes, or None if it is refused."""
    original = file.read_bytes()
    damaged = change(original)
    file.unlink()
    if damaged is not None:
        file.write_bytes(damaged)
    try:
        return content(path)
    except GaplessError as error:
        message = str(error)
    finally:
        file.write_bytes(original)
    assert "\n" not in message
    assert path.name in message
    return None


def scramble(seed):
    """Change a few bytes, or a run of them; headers, which lie at either end, most often."""

    def change(data):
        rng, data = np.random.default_rng(seed), bytearray(data)
        for _ in range(rng.integers(1, 4)):
            at = int(len(data) * rng.beta(0.5, 0.5)) % len(data)
            run = min(int(rng.choice([1, 1, 1, 4, 64])), len(data) - at)
            choices = [rng.bytes(run), bytes(run), b"\xff" * run, b"9" * run]
            data[at : at + run] = choices[rng.integers(len(choices))]
        return bytes(data)

    return change


def cut(share):
    return lambda data: data[: int(share * len(data))]


SEEDS = st.integers(0, 2**32)
SHARES = st.integers(0, 999).map(lambda n: n / 1000)


@pytest.mark.parametrize("name", OURS)
@settings(max_examples=80)
@given(data=st.data())
def test_our_formats_are_read_rightly_or_refused(folder, name, data):
    path = folder / name
    file = data.draw(st.sampled_from(sorted(p for p in path.rglob("*") if p.is_file())))
    change = data.draw(SEEDS.map(scramble) | SHARES.map(cut) | st.just(lambda data: None))
    whole, found = content(path), content_after(path, file, change)
    assert found is None or found == whole or (False in found and found - {False} <= whole)


@pytest.mark.parametrize("name", FOREIGN)
@settings(max_examples=50)
@given(seed=SEEDS)
def test_scrambled_files_give_a_result_or_a_refusal(folder, name, seed):
    """These formats have no checksums, so a changed pixel cannot be noticed."""
    whole, found = (
        content(folder / name),
        content_after(folder / name, folder / name, scramble(seed)),
    )
    assert found is None or len(found) == len(whole) or False in found, "frames vanished unnoticed"


@pytest.mark.parametrize("name", [name for name in FOREIGN if name != "calibration.toml"])
@settings(max_examples=30)
@given(share=SHARES)
def test_a_truncated_file_is_refused_unless_nothing_is_lost(folder, name, share):
    path = folder / name
    assert content_after(path, path, cut(share)) in (None, content(path))


@given(
    start=st.sampled_from([b"", b"II*\0", b"MM\0+", b"\x89HDF\r\n\x1a\n", b"MATLAB 5.0"]),
    rest=st.binary(max_size=300),
)
def test_arbitrary_bytes_are_refused(folder, start, rest):
    (folder / "odd").write_bytes(start + rest)
    for reader in (open_recording, open_reconstruction, load_calibration):
        with pytest.raises(GaplessError, match=r"\A.*odd.*\Z"):
            reader(folder / "odd")
