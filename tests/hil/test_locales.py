import json
import os
import shutil
import subprocess
import sys

import pytest

from hil import InputError
from hil.plan import load_scenario

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux decodes files' names by the locale")
LATIN_1 = "de_DE.ISO-8859-1"
OWN = "class Own:\n def __init__(self, setup): print('Łódź')\n def step(self, seen): return [0]"
COMMANDS = """
import sys, contextlib, hil.cli
for command in ["run", sys.argv[1], "--fast", "--out=out"], ["init", sys.argv[2], "--out=first.toml"]:
    with contextlib.suppress(SystemExit):
        hil.cli.run_command(command)
"""


@pytest.fixture(scope="module")
def locales(tmp_path_factory):
    folder = tmp_path_factory.mktemp("locales")
    command = ["localedef", "-i", "de_DE", "-f", "ISO-8859-1", folder / LATIN_1]
    if not shutil.which("localedef") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("localedef cannot build a Latin-1 locale here; it needs Debian's package `locales`")
    return folder


@pytest.mark.parametrize(("locale", "on_disk"), [(LATIN_1, "utf-8"), (LATIN_1, "latin-1"), ("C", "utf-8")])
def test_accents_in_paths_and_in_the_feeder(write_plan, tmp_path, locales, locale, on_disk):
    def named(name):
        return os.fsdecode(name.encode(on_disk))

    plan = write_plan(feeder='load_profile = { file = "März.csv" }', controller='kind = "own:Own"').read_text()
    model = (tmp_path / "two.dss").read_text().replace("line.feed", "line.Straße")
    (folder := tmp_path / named("Prüfstand")).mkdir()
    files = {
        "Über.toml": plan.replace("two.dss", "Süd.dss"),
        "Süd.dss": model + "new loadshape.day npts=2 interval=1 mult=(file=Höhe.csv)",
        "Höhe.csv": "1\n1\n",
        "März.csv": "t_s,load\n0,1\n5,1.1\n",
        "own.py": OWN,
    }
    for name, text in files.items():
        (folder / named(name)).write_text(text, encoding="utf-8")
    environment = os.environ | {"LOCPATH": str(locales), "LC_ALL": locale, "TMPDIR": str(folder)}
    if on_disk != "utf-8":
        environment["PYTHONUTF8"] = "0"  # From Python 3.15 on, it otherwise reads names as UTF-8 in any locale.
    command = [sys.executable, "-c", COMMANDS, named("Über.toml"), named("Süd.dss")]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True)
    assert (folder / "out/summary.json").exists(), done.stderr
    summary = json.loads((folder / "out/summary.json").read_bytes())
    assert (summary["name"], summary["verdict"]) == ("Über", "PASS")
    assert "Über" in (folder / "out/report.html").read_text(encoding="utf-8")
    assert 'model = "Süd.dss"' in (folder / "first.toml").read_text(encoding="utf-8")


def test_a_name_that_the_locale_cannot_decode_is_refused_with_a_remedy(write_plan, tmp_path):
    plan = write_plan(feeder='load_profile = { file = "März.csv" }')
    (tmp_path / os.fsdecode(b"M\xe4rz.csv")).write_text("t_s,load\n0,1\n5,1.1\n")
    with pytest.raises(InputError, match=r"März\.csv' has a name that is not in UTF-8; rename it"):
        load_scenario(plan)
