"""CSV tables: reading them as people save them, and writing them so that words stay words."""

import io
import logging
import math
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import pandas as pd

from gapless.errors import GaplessError
from gapless.files import unicode_text
from gapless.wording import name_key

_SEPARATORS = ",;\t|"
_WORKBOOKS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")
_PIECE_ROWS = 1 << 14
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "gesamt"}
_EMPTY = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_FORMULA = r"\s*[=+\-@]"
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # a decimal mark, or one of thousands
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?=.*\d)(\d*|[1-9]\d{{0,2}}([{other} '\u2019]\d{{3}})+)([{mark}]\d*)?(e[+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}

_log = logging.getLogger(__name__)


def heading_key(heading: str) -> str:
    """A heading's one spelling: ``y_um`` for "Y (µm)"."""
    return re.sub(r"\W+", "_", name_key(heading).replace("μ", "u")).strip("_")


def read_table(path: Path, needed: Sequence[str] = ()) -> pd.DataFrame:
    """A table's cells as text, by `heading_key` and by line. `read_numbers` takes it from there.

    The headings are the line that holds most of those `needed`, so titles above it are left out.
    So are empty rows, repeated headings and a last row of totals.
    """
    lines = io.StringIO(_decoded(path), newline=None).readlines()
    start, separator = _find_headings(lines, needed)
    try:
        cells = pd.read_csv(
            io.StringIO("".join(lines[start:])),
            sep=separator,
            names=range(1 + max((line.count(separator) for line in lines[start:]), default=0)),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except ValueError as error:
        raise GaplessError(f"{path} is no table ({error!s:.120}); check its quotes") from None
    cells.index += start + 1
    cells = cells.fillna("").map(lambda cell: re.sub(f"^'(?={_FORMULA})", "", cell.strip()))
    if (cells := cells[(cells != "").any(axis=1)]).empty:
        raise GaplessError(f"{path} has no rows; give a CSV file with a line of headings, and rows")
    written, rows = cells.iloc[0], cells[(cells != cells.iloc[0]).any(axis=1)]
    headings = written.map(heading_key)
    if lacking := [name for name in needed if name not in headings.array]:
        found = ", ".join(filter(None, written))
        raise GaplessError(f"{path} has no column {lacking[0]!r}; its headings are {found:.200}")
    if len(twice := headings[headings.duplicated() & (headings != "")]):
        raise GaplessError(f"{path} has two columns {twice.iloc[0]!r}; remove or rename one")
    if (beyond := (rows.loc[:, headings[::-1].eq("").cummin()[::-1]] != "").any(axis=1)).any():
        raise GaplessError(
            f"{path}, line {beyond.idxmax()}, has more cells than there are headings; "
            f"put quotes round a cell that holds {separator!r}"
        )
    table = _without_total(rows, path).set_axis(list(headings), axis=1)
    if table.empty:
        raise GaplessError(f"{path} has no rows below its headings; add some")
    table = table.drop(columns="", errors="ignore")
    table.attrs = {"path": str(path), "separator": separator}
    return table


def _decoded(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise GaplessError(f"{path} cannot be read ({error.strerror}); give a CSV file") from None
    if data.startswith(_WORKBOOKS):
        raise GaplessError(f"{path} is a workbook or an archive; save the table as CSV UTF-8")
    try:
        text = unicode_text(data)
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
        _log.warning(
            "%s is not Unicode, and was read as Western European text. If its names look wrong, "
            "save it as CSV UTF-8.",
            path,
        )
    return text.rstrip("\x1a\0")


def _find_headings(lines: Sequence[str], needed: Sequence[str]) -> tuple[int, str]:
    def fitness(choice: tuple[int, str]) -> tuple[int, bool]:
        keys = set(map(heading_key, lines[choice[0]].split(choice[1]))) - {""}
        return len(keys & set(needed)), len(keys) > 1

    choices = [(start, mark) for start in range(min(len(lines), 100)) for mark in _SEPARATORS]
    return max(choices, key=fitness, default=(0, ","))


def _without_total(rows: pd.DataFrame, path: Path) -> pd.DataFrame:
    """A name that other rows bear too is no total."""
    labels = [name_key(next(filter(None, row))).rstrip(":") for row in rows[-2:].to_numpy()]
    if len(set(labels)) == 2 and labels[-1] in _TOTALS:
        _log.info("%s, line %d, is taken for a total and left out.", path, rows.index[-1])
        return rows[:-1]
    return rows


def read_numbers(table: pd.DataFrame, columns: Iterable[str]) -> pd.DataFrame:
    """Some columns of what `read_table` gave, as numbers. An empty cell is NaN.

    A number such as 1,500 is read only if the table's other numbers show what its mark means.
    """
    cells = table[list(columns)].map(name_key)
    texts = set(cells.to_numpy().ravel()) - _EMPTY
    fitting = {text: [m for m, form in _NUMBERS.items() if form.fullmatch(text)] for text in texts}
    shown = {marks[0] for marks in fitting.values() if len(marks) == 1}
    if not shown and table.attrs["separator"] == ",":
        shown = {"."} if not any("," in text for text in texts) else shown
    # Only a fixed number of decimals ends in a zero, as a round number of thousands does.
    padded = any(fitting[text] == [","] and re.search(r",\d\d0$", text) for text in texts)
    values = dict.fromkeys(_EMPTY, math.nan)
    for text, marks in fitting.items():
        if either := _EITHER.fullmatch(text):
            doubtful = shown == {","} == {either[1]} and text.endswith("0") and not padded
            marks = list(shown) if len(shown) == 1 and not doubtful else []
        if marks:
            values[text] = float(re.sub(rf"[^\de+\-{marks[0]}]", "", text).replace(",", "."))
    if (unread := ~cells.isin(values.keys())).any(axis=None):
        line = unread.any(axis=1).idxmax()
        text, column = cells.loc[line, unread.loc[line].idxmax()], unread.loc[line].idxmax()
        problem = "no number; correct it"
        if _EITHER.fullmatch(text):
            whole = re.sub("[.,]", "", text)
            problem = f"ambiguous; write {whole} or {int(whole) / 1000:.4f}"
        raise GaplessError(
            f"{table.attrs['path']}, line {line}: the {column} {table.loc[line, column]!r:.40} "
            f"is {problem}"
        )
    return cells.map(values.get).astype(float)


def write_table(
    table: pd.DataFrame,
    path: Path,
    float_format: str | None = None,
    prepare: Callable[[pd.DataFrame], pd.DataFrame] = lambda rows: rows,
) -> None:
    """Write a CSV file in which a spreadsheet finds no formula, and garbles no letter.

    `prepare` is given a few rows at a time, since a copy of all may not fit in memory.
    """
    words = {
        name: table[name].dropna().unique() for name in table[:0].select_dtypes(exclude="number")
    }
    guarded = table.copy(deep=False)
    for name, found in words.items():
        if any(_as_text(word) != word for word in found):
            guarded[name] = table[name].map(_as_text)
    # Excel takes a file without a byte-order mark for one in the system's code page.
    plain = all(str(word).isascii() for found in (table, *words.values()) for word in found)
    with path.open(
        "w", encoding="utf-8" if plain else "utf-8-sig", errors="replace", newline=""
    ) as file:
        for start in range(0, max(len(table), 1), _PIECE_ROWS):
            rows = prepare(guarded[start : start + _PIECE_ROWS]).rename(columns=_as_text)
            rows.to_csv(
                file, header=not start, index=False, float_format=float_format, lineterminator="\n"
            )


def _as_text(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    cell = cell.replace("\r\n", "\n").replace("\r", "\n")  # a lone return would end the row
    return f"'{cell}" if re.match(_FORMULA, cell) else cell
