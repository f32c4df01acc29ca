import json
import subprocess
import sys

from hil.commands.options import command_line


def test_a_printed_command_comes_whole_through_this_systems_shell(tmp_path):
    words = ["R&D", "Feeder(2).toml", "a|b>c^", 'name="x & y"', "der[0].kva=1,2", "C:\\my runs\\", 'a\\"b', "it's", ""]
    (tmp_path / "echo.py").write_text("import json, sys; print(json.dumps(sys.argv[1:]))")
    typed = f'"{sys.executable}" echo.py {command_line(*words)}'
    assert json.loads(subprocess.check_output(typed, shell=True, cwd=tmp_path)) == ["hil", *words]
