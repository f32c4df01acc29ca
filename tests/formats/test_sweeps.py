"""A sweep as each release wrote it. Never edit or regenerate them."""

import shutil
from pathlib import Path

import pytest

from hil.commands.sweep.journal import open_journal
from hil.commands.sweep.page import write_sweep_page
from hil.commands.sweep.spec import make_spec
from hil.commands.sweep.summary import summarise
from hil.common.errors import InputError

HERE = Path(__file__).parent
VARIED = {"controller.kind": ["none", "volt-var"]}
# Both sweeps were made with this in place of their PC's paths and libraries. Only our own version differs here.
ORIGIN = {
    "versions": {"python": "3.11.2", "feeder-hil": "9.9.9", "numpy": "2.2.6"},
    "file_hashes": {"/lab/plan.toml": "sha256:0"},
}


@pytest.fixture
def reopen(tmp_path, monkeypatch):
    monkeypatch.setattr("hil.commands.sweep.spec.provenance", lambda files: ORIGIN)

    def reopen(stored, seeds=2, changes=None):
        shutil.copy(HERE / stored / "journal.jsonl", tmp_path)
        return open_journal(make_spec(str(HERE / stored / "plan.toml"), None, changes or {}, VARIED, seeds), tmp_path)

    return reopen


@pytest.mark.parametrize(
    ("stored", "passed"), [("1-sweep", "2 of 4"), ("2/sweep", "0 of 4")], ids=["release 1", "release 2"]
)
def test_a_finished_sweep_gives_its_table_and_its_page(reopen, tmp_path, stored, passed):
    with reopen(stored) as journal:
        write_sweep_page(journal, summarise(journal))
    assert (tmp_path / "results.csv").read_bytes() == (HERE / stored / "results.csv").read_bytes()
    assert passed in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_unfinished_sweep_is_left_whole_for_the_release_that_began_it(reopen, tmp_path):
    with (
        pytest.raises(InputError, match=r"begun by other code of feeder-hil \(the first release"),
        reopen("1-sweep", 3),
    ):
        pass
    assert (tmp_path / "journal.jsonl").read_bytes() == (HERE / "1-sweep/journal.jsonl").read_bytes()


@pytest.mark.parametrize("change", [{"feeder.meter_delay_s": 0.1}, {"der.priority": "var"}])
def test_a_key_that_the_first_release_lacked_makes_another_sweep(reopen, change):
    with pytest.raises(InputError, match="holds another sweep"), reopen("1-sweep", changes=change):
        pass
