from hil.commands.options import command_line


def test_a_printed_command_comes_whole_through_the_shell(as_typed):
    words = ["R&D", "Feeder(2).toml", "a|b>c^", 'name="x & y"', "der[0].kva=1,2", "C:\\my runs\\", 'a\\"b', "it's", ""]
    assert as_typed(command_line(*words)) == words
