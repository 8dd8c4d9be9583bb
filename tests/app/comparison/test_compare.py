import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from gapless import GaplessError, compare
from gapless.app.comparison.statistics import compare_groups
from gapless.storage import Event, Record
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
    page = (tmp_path / "comparison.html").read_text("utf-8")
    assert "LED: reversed (%)<b>100 → 0</b>" in page.partition("<h2>")[0]
    assert "plate0: &lt;dim&gt;" in page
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


def test_plates_that_differ_only_by_rounding_allow_no_test():
    plates = pd.DataFrame({"group": [*"aaabbb"], "turns": [0.3, 0.1 + 0.2, 0.3, 0, 0, 0]})
    table = compare_groups(plates, ["turns"], ["a", "b"])
    assert table["difference"][1] == pytest.approx(-0.3)
    assert table["p"].isna().all()
