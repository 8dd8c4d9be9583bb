"""MP4, AVI and the like, frame by frame through PyAV."""

import contextlib
import itertools
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import InputContainer
from av.format import Flags
from numpy.typing import NDArray

from gapless.errors import GaplessError
from gapless.files import explaining_damage
from gapless.tracking.footage.stacks import VIDEOS, Frames

_READ_ON = 16  # frames, which cost about as much to decode as a seek does
# These store no time to show a frame, or not for each; FFmpeg's guesses at it can be wrong.
_STAMPS = {"avi": ["dts"], "mpeg": []}
_SLACK_FRAMES = 2  # headers differ on whether the last frames' own time counts


class Movie(Frames):
    """Upright frames at their own depth, in any order. Any thread may read.

    A frame is known by its packet's stamp: the time to show it, or where the file stores none, the
    time to decode it, its position in the file, or its number.
    """

    def __init__(self, path: Path, literal: bool) -> None:
        self._path, self._lock, self._at = path, threading.Lock(), -1
        self._decoding: Iterator[tuple[int, av.VideoFrame]] | None = None
        self._latest: av.VideoFrame | None = None
        try:
            with self._open() as file:
                self._list_frames(file, literal)
            first = self._frame(0)
        except (av.FFmpegError, IndexError):
            raise GaplessError(
                f"{path} is no video that can be read, or is damaged; give {VIDEOS}"
            ) from None
        matrix: Any = first.side_data.get("DISPLAYMATRIX")
        turn = np.eye(2) if matrix is None else np.frombuffer(matrix, np.int32).reshape(3, 3)
        self._sideways = abs(turn[0, 1]) > abs(turn[0, 0])
        along = (turn[0, 1], turn[1, 0]) if self._sideways else (turn[1, 1], turn[0, 0])
        self._flips = tuple(axis for axis in (0, 1) if along[axis] < 0)
        self.stretch = self.stretch[::-1] if self._sideways else self.stretch
        self.shape = self.read(0).shape

    def read(self, index: int) -> NDArray[Any]:
        with self._lock, explaining_damage(self._path):
            frame = self._frame(index)
            bits = min(frame.format.components[0].bits, 16)
            grey = frame.to_ndarray(format="gray" if bits <= 8 else f"gray{bits}le")
        return np.flip(grey.T if self._sideways else grey, self._flips)

    def close(self) -> None:
        with self._lock:
            self._decoding = None

    def _open(self) -> InputContainer:
        only_files = {"protocol_whitelist": "file"}  # a playlist may name any address
        return av.open(f"file:{self._path}", options=only_files, metadata_errors="replace")

    def _list_frames(self, file: InputContainer, literal: bool) -> None:
        video, rows, end_s = file.streams.video[0], list[tuple[Any, ...]](), 0.0
        bare = Flags.no_timestamps in Flags(file.format.flags)
        kinds = ["pos"] if bare else _STAMPS.get(file.format.name, ["pts", "dts"])
        for p in file.demux():
            if p.pts is not None and p.time_base:
                end_s = max(end_s, float((p.pts + (p.duration or 0)) * p.time_base))
            if p.size and p.stream is video:
                flags = p.is_keyframe, p.is_discard, p.is_corrupt
                rows.append((*flags, *(getattr(p, kind) for kind in kinds), len(rows)))
        table = np.array(rows, np.float64).T
        table = table[:, table[0].argmax() :]  # nothing before the first key frame can be decoded
        key, edited_out, corrupt = table[:3] > 0
        self._kind, stamps = next(
            (kind, stamps.astype(np.int64))
            for kind, stamps in zip([*kinds, "number"], table[3:], strict=True)
            if (np.diff(np.sort(stamps), prepend=-np.inf) > 0).all()
        )
        self._reordered = self._kind != "pts" and bool(video.codec_context.has_b_frames)
        self._keys = np.union1d(stamps[0], stamps[key])
        self._stamps = np.sort(stamps[~edited_out & (stamps >= stamps[0])])
        self._torn = stamps[-1] if corrupt[-1] and not literal else np.inf
        self.numbers = np.flatnonzero(self._stamps < self._torn)
        self.stretch = 1.0, float(video.sample_aspect_ratio or 1)
        if self._kind in ("pts", "dts"):
            tick_s = float(video.time_base or 0)
            self.times_s = (self._stamps[self.numbers] - self._stamps[0]) * tick_s
            avi = file.format.name == "avi"  # whose duration FFmpeg fits to the file's size
            stated_s = video.frames * tick_s if avi else (file.duration or 0) / 1e6
            if 0 < _SLACK_FRAMES * self.times_s[-1] / len(self.numbers) < stated_s - end_s:
                self.shortfall = f"{end_s:.4g} s of the {stated_s:.4g} s"
        elif (bare or not kinds) and (fps := video.codec_context.framerate):
            self.times_s = self.numbers / float(fps)

    def _frame(self, index: int) -> av.VideoFrame:
        key = int(np.searchsorted(self._keys, self._stamps[index], "right")) - 1
        start = np.searchsorted(self._stamps, self._keys[key])
        if self._decoding is None or not start - _READ_ON <= self._at <= index:
            self._decoding, self._at = self._decode_from(key), -1
        while self._at < index:
            self._at, self._latest = next(self._decoding, (len(self._stamps), None))
        if self._at > index or self._latest is None:
            raise GaplessError(
                f"frame {index} of {self._path} cannot be decoded, so the file is damaged or cut "
                "short; copy it again from the original, or convert it"
            )
        return self._latest

    def _decode_from(self, key: int) -> Iterator[tuple[int, av.VideoFrame]]:
        """Each frame with its index, from a key frame on."""
        stamp = self._keys[key]
        # Where stamps are not in the order to show, frames are counted. Some that follow a key
        # frame in the file are shown before it, and need the key frame before that.
        frames = self._decode(max(key - self._reordered, 0))
        start = self._stamps.searchsorted(stamp)
        for count, frame in enumerate(itertools.dropwhile(lambda f: f.pts < stamp, frames)):
            index = start + count if self._reordered else self._stamps.searchsorted(frame.pts)
            yield int(index), frame

    def _decode(self, key: int) -> Iterator[Any]:
        with self._open() as file:
            video = file.streams.video[0]
            video.thread_type = "AUTO"
            if video.codec_context.pix_fmt == "pal8":  # the palette comes with the first frame
                next(file.demux(video)).decode()
                file.seek(0)
            if key > 1 and self._kind != "number":  # to the one before, as a seek may overshoot
                by_bytes = self._kind == "pos"
                file.seek(int(self._keys[key - 1]), stream=video, unsupported_byte_offset=by_bytes)
            begun = False
            for number, packet in enumerate(file.demux(video)):
                packet.pts = getattr(packet, self._kind, number)
                begun = begun or packet.pts == self._keys[key]
                if begun and packet.pts != self._torn:
                    with contextlib.suppress(av.InvalidDataError):  # its frame is then missed
                        yield from packet.decode()
