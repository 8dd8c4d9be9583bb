import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from gapless import GaplessError, compare, correct_notes, load_results
from gapless.app.comparison import page
from gapless.app.comparison.statistics import compare_groups, mean_curve
from gapless.storage import Event, Record
from gapless.tracking import Region
from support.experiments import write_partial_copy
from support.videos import crawler, true_results, worms


@pytest.fixture(scope="module")
def plates(tmp_path_factory):
    """Three plates of a mutant that ignores the flash, and three of N2, of which one is crowded."""
    top = tmp_path_factory.mktemp("plates")
    for number, strain in enumerate(["lite-1"] * 3 + ["N2"] * 3):
        speed_um_s = 120 + 20 * (number % 3) + number
        specimen = worms(*[crawler((0, 0), 0, speed_um_s=speed_um_s)] * (8 if number == 5 else 2))
        specimen.startle(3.0, chance=strain == "N2")
        record = Record(
            notes={"strain": strain, "condition": "fed"}, events=(Event(3, 12, "stimulus", "LED"),)
        )
        facts = {
            "record": record,
            "images_identity": str(number),
            "warnings": ("<dim>",) * (not number),
        }
        true_results(specimen, np.arange(26) / 4, **facts).save(top / f"plate{number}")
    return top


def test_the_plate_is_the_replicate_and_the_difference_leads_the_report(gapless, plates, tmp_path):
    run = gapless("compare", *sorted(plates.iterdir()), "--out", tmp_path)
    assert "lite-1 (3 plates)" in run.out
    table, groups = pd.read_csv(tmp_path / "plates.csv"), pd.read_csv(tmp_path / "groups.csv")
    assert table["LED: reversed_share"].tolist() == [0, 0, 0, 1, 1, 1]
    control, mutant = groups.query("metric == 'speed_um_s'").itertuples()
    assert (control.group, control.plates) == ("N2", 3)
    assert control.mean == pytest.approx(table["speed_um_s"][3:].mean(), rel=1e-4)
    welch = stats.ttest_ind(table["speed_um_s"][:3], table["speed_um_s"][3:], equal_var=False)
    assert mutant.p == pytest.approx(welch.pvalue, rel=1e-2)
    assert mutant.difference_low == pytest.approx(welch.confidence_interval().low, rel=1e-2)
    text = (tmp_path / "comparison.html").read_text("utf-8")
    assert "LED: reversed (%) is 100 in N2 and 0 in lite-1" in text.partition("<h2>")[0]
    assert text.count("<b>") == min((groups["p_holm"] < 0.05).sum(), 4)
    assert "plate0: &lt;dim&gt;" in text
    assert "--overwrite" in gapless("compare", plates, "--out", tmp_path).err


def test_a_table_groups_the_plates_and_a_lone_plate_is_not_tested(plates, tmp_path):
    (tmp_path / "days.csv").write_text("Plate;Day\nplate0;Monday\nplate1;Monday\nplate2;Friday\n")
    done = compare(
        plates / "plate[012]", tmp_path / "out", groups=tmp_path / "days.csv", control="Friday"
    )
    assert done.groups["group"].tolist()[:2] == ["Friday", "Monday"]
    assert done.groups["p"].isna().all()
    assert "too few" in done.warnings[0]
    with pytest.raises(GaplessError, match=r"no row for .*plate3"):
        compare(plates, tmp_path / "more", groups=tmp_path / "days.csv")


def test_what_cannot_be_compared_is_refused(plates, tmp_path):
    two = [plates / "plate0", plates / "plate3"]
    for options, words in (({"by": "age"}, "no note 'age'"), ({"control": "n3"}, "lite-1; N2")):
        with pytest.raises(GaplessError, match=words):
            compare(two, tmp_path / "out", **options)
    with pytest.raises(GaplessError, match="holds no results"):
        compare([tmp_path], tmp_path / "out")
    with pytest.raises(GaplessError, match="two replicates"):
        compare([two[0], shutil.copytree(two[0], tmp_path / "copy")], tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.fixture
def copied(plates, tmp_path, monkeypatch):
    """To be changed. Their pages hold no pictures, which take the most time."""
    monkeypatch.setattr(page, "data_address", lambda _: "")
    return shutil.copytree(plates, tmp_path / "plates")


def test_spellings_of_a_corrected_note_are_one_group_and_no_formula(gapless, copied, tmp_path):
    assert gapless("note", copied / "plate0", "strain=n2", "condition=+ food").status == 0
    correct_notes(copied / "plate1", {"strain": "Lite\u20131"})
    done = compare(map(load_results, copied.iterdir()), tmp_path / "out", by="Strain", control="n2")
    assert done.plates["group"].value_counts().tolist() == [4, 2]
    assert done.groups["group"][0] == "N2"
    assert ",'+ food," in (tmp_path / "out" / "plates.csv").read_text("utf-8")


def test_no_plate_drops_out_in_silence(copied, tmp_path):
    (copied / "plate5" / "results.json").unlink()
    load_results(copied / "plate4").set_regions([Region.circle("food", (0, 0), 500)])
    rows = "".join(f"plate{number},{number // 3}\n" for number in range(7))
    (tmp_path / "groups.csv").write_text(f"Week 3\n\nplate,group\n{rows}")
    said = " ".join(compare(copied, tmp_path / "out", groups=tmp_path / "groups.csv").warnings)
    assert "plate5, which was interrupted" in said
    assert "not compared: plate5, plate6" in said
    assert "plate0, plate1, plate2, plate3, from food: time" in said


def test_regions_of_unlike_sizes_are_not_tested(copied, tmp_path):
    for number, folder in enumerate(sorted(copied.iterdir())):
        lawn = Region.circle("Lawn" if number else "lawn", (0, 0), 200 if number < 3 else 400)
        load_results(folder).set_regions([lawn, Region.circle("spot", (0, 0), 300)])
    done = compare(copied, tmp_path / "out")
    mutant = done.groups.query("group == 'lite-1'").set_index("metric")
    assert mutant.loc["Lawn: time_share", "plates"] == 3
    assert np.isnan(mutant["p"]["Lawn: time_share"])
    assert mutant["p"]["spot: time_share"] > 0
    assert "Lawn covers 0.126 to 0.502 mm²" in done.warnings[0]


def test_a_stimulus_of_another_strength_on_another_plate_is_another_metric(copied, tmp_path):
    record = Record(notes={"strain": "N2"}, events=(Event(3, 12, "stimulus", "led", 5.0),))
    true_results(worms(crawler((0, 0), 0)), np.arange(26) / 4, record=record).save(tmp_path / "b")
    shares = compare([copied / "plate3", tmp_path / "b"], tmp_path / "out", by="strain").plates
    assert shares["LED: reversed_share"].tolist() == pytest.approx([1, np.nan], nan_ok=True)
    assert shares["LED 5: reversed_share"].tolist() == pytest.approx([np.nan, 0], nan_ok=True)


def test_an_animal_counts_while_wholly_in_view_also_on_a_plate_without_events(copied, tmp_path):
    pair = worms(*(crawler((0, 0), 0, speed_um_s=speed) for speed in (100, 200)))
    record = Record(notes={"strain": "N2"})
    true_results(pair, np.arange(24) / 4, record=record).save(tmp_path / "whole")
    edge = write_partial_copy(tmp_path / "whole", tmp_path / "edge", 1, slice(6, 24))
    slow, fast = load_results(edge).summary["speed_um_s"]
    plates = compare([edge, copied / "plate0"], tmp_path / "out", by="strain").plates
    assert plates["speed_um_s"][0] == pytest.approx((4 * slow + fast) / 5)


def test_a_mean_curve_is_of_all_plates_at_every_time():
    fast = pd.DataFrame({"plate": "a", "t_s": [0.25, 0.75, 1.25, 1.75, 2.25], "speed": 1.0})
    slow = pd.DataFrame({"plate": "b", "t_s": [0.5, 1.5], "speed": 0.0})
    mean = mean_curve(pd.concat([fast, slow]), "speed")
    assert mean.tolist() == pytest.approx([0.5] * 6 + [np.nan], nan_ok=True)


def test_plates_that_differ_only_by_rounding_allow_no_test():
    plates = pd.DataFrame({"group": [*"aaabbb"], "turns": [0.3, 0.1 + 0.2, 0.3, 0, 0, 0]})
    table = compare_groups(plates, ["turns"], ["a", "b"])
    assert table["difference"][1] == pytest.approx(-0.3)
    assert table["p"].isna().all()
