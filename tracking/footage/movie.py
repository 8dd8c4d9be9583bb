"""MP4, AVI and the like, frame by frame through FFmpeg."""

import subprocess
import threading
import weakref
from fractions import Fraction
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gapless.errors import GaplessError

_NO_TIME = -(2**63)
_DISCARDED = 4  # a packet's flag: an editor cut the frame away, but later ones need it
_READ_ON = 64  # frames; further ahead, seeking is quicker than decoding
_NO_WINDOW = getattr(subprocess, "CREATE_NO_WINDOW", 0)  # else Windows shows a console for it


class Movie:
    """Grey frames in any order, though in rising order they cost least. Any thread may read."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        self._decoder: subprocess.Popen[bytes] | None = None
        self._next = 0
        head, packets = self._listing("-c", "copy")
        first, _ = self._listing("-frames:v", "1")  # which is turned upright, as all frames are
        width, height = map(int, first["dimensions"].split("x"))
        self.shape = height, width
        kept = [p for p in packets if not (p[6:] and int(p[6].split("=")[1], 16) & _DISCARDED)]
        decoded, shown = np.array([packet[1:3] for packet in kept], np.int64).reshape(-1, 2).T
        self._seekable = bool((shown != _NO_TIME).all())
        ticks = np.sort(shown if self._seekable else decoded)
        self._stamps_s = ticks * float(Fraction(head["tb"]))
        self.times_s = self._stamps_s - self._stamps_s[0]

    def read(self, index: int) -> NDArray[np.uint8]:
        size = self.shape[0] * self.shape[1]
        with self._lock:
            if self._decoder is None or not 0 <= index - self._next <= _READ_ON:
                self._start(index)
            assert self._decoder
            assert self._decoder.stdout
            while self._next <= index:
                data, self._next = self._decoder.stdout.read(size), self._next + 1
        if len(data) < size:
            raise GaplessError(
                f"frame {index} of {self._path} cannot be decoded, so the file is damaged or cut "
                "short; copy it again from the original, or convert it"
            )
        return np.frombuffer(data, np.uint8).reshape(self.shape)

    def close(self) -> None:
        with self._lock:
            self._stop()

    def _stop(self) -> None:
        if self._decoder:
            self._end_decoder()
            self._decoder = None

    def _start(self, index: int) -> None:
        self._stop()
        seek, chosen = [], f"gte(n,{index})"
        if index and self._seekable:
            from_s = self._stamps_s[index - 1 : index + 1].mean()
            seek = ["-seek_timestamp", "1", "-noaccurate_seek", "-ss", f"{max(from_s - 1, 0):f}"]
            seek, chosen = seek if from_s > 1 else [], f"gte(t,{from_s:f})"
        output = ["-vf", f"select='{chosen}'", "-fps_mode", "passthrough", "-pix_fmt", "gray"]
        self._decoder, self._next = (
            subprocess.Popen(
                self._command(seek, [*output, "-f", "rawvideo"]),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                creationflags=_NO_WINDOW,
            ),
            index,
        )
        self._end_decoder = weakref.finalize(self, _end, self._decoder)

    def _listing(self, *options: str) -> tuple[dict[str, str], list[list[str]]]:
        """What FFmpeg says of the stream, and of each packet."""
        done = subprocess.run(
            self._command([], [*options, "-f", "framecrc"]),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            creationflags=_NO_WINDOW,
        )
        lines = done.stdout.splitlines()
        packets = [line.split(",") for line in lines if not line.startswith("#")]
        if done.returncode or not packets:
            raise GaplessError(
                f"{self._path} is no video that can be read, or is damaged; give a reconstruction, "
                "an MP4 or AVI file, a TIFF stack or a folder of frames"
            )
        head = (line[1:].partition(" 0: ") for line in lines if line.startswith("#"))
        return {name: value for name, _, value in head}, packets

    def _command(self, seek: list[str], output: list[str]) -> list[str]:
        source = ["-protocol_whitelist", "file", "-copyts", *seek, "-i", f"file:{self._path}"]
        return [
            ffmpeg_program(),
            "-v",
            "error",
            *source,
            "-map",
            "0:v:0",
            *output,
            "-",
        ]


def _end(decoder: "subprocess.Popen[bytes]") -> None:
    with decoder:  # which closes its pipe and waits for it
        decoder.kill()


def ffmpeg_program() -> str:
    import imageio_ffmpeg  # which a machine that only reconstructs may lack

    return str(imageio_ffmpeg.get_ffmpeg_exe())
