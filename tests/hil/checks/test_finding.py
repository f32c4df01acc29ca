import pytest

from hil.checks.base import Extreme, at_most, no_data


@pytest.mark.parametrize(("limit", "shown"), [(316.3051, "316.31"), (0.95, "0.95"), (100_000, "100000"), (0, "0")])
def test_a_value_on_its_limit_is_shown_as_equal_to_it(limit, shown):
    found = at_most(Extreme(limit), limit, "")
    assert (found.status, found.allowed) == ("pass", shown)
    assert float(found.measured) == float(found.allowed)


def test_without_data_no_limit_is_shown():
    assert no_data().allowed == ""
