import re

import pytest

from hil.common.errors import InputError
from hil.rigs.typhoon.model.reading import MAX_BYTES, MAX_NESTING, parse_schematic, read_schematic
from tests.fuzzing import fuzz

TEXT = r"""version = 4.2
// A comment.
model "démo" {
    configuration {
        hil_device = "HIL404"
        dsp_timer_periods = 100e-6, 50e-3
    }
    component Subsystem Root {
        component "core/C function" "My block" {
            output_fnc = "// kept
out = \"}\";"
        }
        [
            position = 8000, 8000
        ]
        component Subsystem Inner {
            /* A mask. */
            mask {
                gain {
                    combo_values = "a", "b"
                    no_evaluate
                }
                CODE open
                    print("}")
                ENDCODE
            }
            port A+ {
                position = left:1
                sp_type {
                    default = auto
                }
            }
            [
                position = 1, 2
            ]
        }
        [
            position = 3, 4
        ]
        junction J1 sp
        [
            position = 5, 6
        ]
        comment Note START <p>{ "</p> ENDCOMMENT
        [
            position = 7, 8
        ]
        connect "My block.out" J1 as Wire1
        [
            breakpoints = 1, 2; 3, 4
        ]
        connect J1 Inner.A+ as Wire2
    }
    default {
        "core/C function" {
            execution_rate = "inherit"
        }
    }
    CODE model_init
        x = {
    ENDCODE
}
"""


@pytest.mark.parametrize(("line_end", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-8-sig")])
def test_a_file_is_read(tmp_path, line_end, encoding):
    (path := tmp_path / "m.tse").write_text(TEXT, encoding=encoding, newline=line_end)
    model = read_schematic(path)
    assert (model.name, model.configuration["dsp_timer_periods"].text) == ("démo", "100e-6, 50e-3")
    components = model.root.components
    assert {name: each.line for name, each in components.items()} == {"My block": 9, "Inner": 16, "J1": 40}
    assert {name: each.line for name, each in components["Inner"].components.items()} == {"A+": 27}
    assert model.root.components["My block"].properties["output_fnc"].text == '// kept\nout = "}";'
    assert [wire.ends for wire in model.root.connections] == [
        (("My block", "out"), ("J1", "")),
        (("J1", ""), ("Inner", "A+")),
    ]
    assert model.defaults["core/C function"]["execution_rate"].text == "inherit"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4.2", "4.3", "line 1: expected '4.2'"),
        ("hil_device =", "hil_device", "line 5: expected '=' after 'hil_device'"),
        ("dsp_timer_periods", "hil_device", "line 6: 'hil_device' is set twice"),
        ("output_fnc =", "output_fnc", "line 10: 'output_fnc' begins no known statement"),
        ("output_fnc =", "gain = 1\noutput_fnc =", "line 10: 'gain' needs a value in quotes"),
        ("8000\n        ]", "8000\n", "line 16: expected '=' after 'component'"),
        ("position = 5, 6", "", "line 41: this layout has no position"),
        ("J1 sp", "J1 xx", "line 40: a junction is 'pe' or 'sp'"),
        ("junction J1", "junction Inner", "line 40: the name 'Inner' is used twice"),
        ("ENDCOMMENT", "", "line 44: this comment has no ENDCOMMENT"),
        ("Inner.A+", "Iner.A+", "line 52: 'Iner.A+' is no junction, and no terminal of a component here; did you"),
        (" as Wire2", "", "line 53: expected 'as'"),
        ('"inherit"', '"inherit', "line 56: this quote is never closed"),
        ("    ENDCODE\n}", "    ENDCODE\n", "expected '}', but found the end of the file"),
        ("    ENDCODE\n}", "    ENDCODE\n}}", "line 62: expected the end of the file"),
        ("no_evaluate", "a {" * 5000, f"line 21: blocks are nested more than {MAX_NESTING} deep"),
    ],
    ids=lambda text: text[:20],
)
def test_a_fault_is_named_with_its_line(old, new, message):
    with pytest.raises(InputError, match=rf"^m\.tse, .*{re.escape(message)}"):
        parse_schematic(TEXT.replace(old, new), "m.tse")


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"\n\xff", "line 2: is not UTF-8"), (b" " * (MAX_BYTES + 1), "16 MiB")],
    ids=["binary", "large"],
)
def test_what_is_no_model_is_refused(tmp_path, data, cause):
    (path := tmp_path / "m.tse").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_schematic(path)


def refusal(text):
    try:
        parse_schematic(text, "m.tse")
    except InputError as error:
        return str(error)


def test_fuzz_schematics(tmp_path):
    def attempt(change):
        (path := tmp_path / "m.tse").write_bytes(change.text(TEXT.encode()))
        try:
            read_schematic(path)
        except InputError as error:
            assert re.match(r".*m\.tse, line \d+: \S", message := str(error)) and message.isprintable()  # noqa: PT017, PT018
            raise

    fuzz(attempt, 150)
