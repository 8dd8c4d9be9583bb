import io

from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from gapless.tracking.styling import font_with, legible, plain, track_colour


def test_a_dozen_tracks_differ_in_colour_and_each_shows_on_black_and_on_white():
    colours = {track_colour(particle) for particle in range(12)}
    assert len(colours) == 12
    for red, green, blue in map(to_rgb, colours):
        assert 0.2 < 0.2126 * red**2.2 + 0.7152 * green**2.2 + 0.0722 * blue**2.2 < 0.42


def test_any_name_is_drawn_in_a_font_that_has_it_or_gets_one_notice(caplog):
    names = ["野生型", "ⓐ $5", "\U0010fffd", "x\U0010fffc"]  # the last two are in no font
    figure = Figure()
    figure.subplots().set_xticks(range(4), map(plain, names))
    legible(figure).savefig(io.BytesIO(), dpi=20)  # a missing glyph would warn, and so raise
    assert plain(names[1]) == r"ⓐ \$5"  # only a further font of matplotlib's has it
    assert (plain(names[0]) == names[0]) == bool(font_with("野"))
    assert plain(names[3]) == "x\N{REPLACEMENT CHARACTER}"
    assert all("install a font" in message for message in caplog.messages)
    assert len(caplog.messages) <= 1
