"""The options that ask pytest for plans. `hil.pytest_plugin` collects and runs them.

pytest loads this module in every project that shares our environment, and many labs have a `hil` of their own: a
package, a plugin or an option. So it lives outside our package, imports that only when plans are asked for, and takes a
short name such as `--hil` only if the project has left it free.
"""

from __future__ import annotations

import sys
from collections.abc import Generator, Iterable
from copy import copy
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pytest

_GROUP = "feeder-hil"
# By their short names. The full name of `--hil-rig` is `--feeder-hil-rig`.
OPTIONS: dict[str, dict[str, Any]] = {
    "--hil": {"action": "store_true", "default": False, "help": "Collect plan files (*.toml) as tests."},
    "--hil-rig": {"metavar": "FILE", "help": "Run the plans on this rig, in place of the software plant."},
    "--hil-fast": {"action": "store_true", "default": False, "help": "Run the software plant on simulated time."},
    "--hil-out": {"metavar": "DIR", "help": "Save each plan's run in a folder inside DIR. Default: runs/."},
    "--hil-set": {
        "action": "append",
        "default": [],
        "metavar": "KEY=VALUE",
        "help": "Change a key of every plan. Repeatable.",
    },
}
_GLOBS_HELP = "Globs, from the root folder, of plan files to collect even without --feeder-hil."
_TWO_PACKAGES = (
    "feeder-hil cannot run plans in this pytest run, because its package is named hil and so is {}. Python can import "
    "only one of the two. Run the plans with `hil run`, or rename that one."
)


def add_options(parser: pytest.Parser, short_names: Iterable[str] = ()) -> None:
    """Add the full names, and those of `short_names` that are free. A second call adds nothing twice."""
    group = parser.getgroup(_GROUP, "feeder-hil test plans")
    wanted = {_full(name): settings for name, settings in OPTIONS.items()}
    wanted |= {
        name: OPTIONS[name] | {"help": f"Short for {_full(name)}."} for name in short_names if _is_free(parser, name)
    }
    added = {name for option in group.options for name in option.names()}
    for name, settings in wanted.items():
        if name not in added:
            group.addoption(name, **settings)
    if "hil_plans" not in parser._inidict:
        parser.addini("hil_plans", _GLOBS_HELP, type="args")


def option_value(config: pytest.Config, short_name: str) -> Any:
    """What an option was given under its full name, or under its short name if that is ours."""
    full = config.getoption(_full(short_name))
    short = config.getoption(_attribute(short_name), None) if _is_free(config._parser, short_name) else None
    return [*(short or ()), *full] if isinstance(full, list) else full or short


def plan_globs(config: pytest.Config) -> list[str]:
    is_ours = config._parser._inidict["hil_plans"][0] == _GLOBS_HELP
    return list(config.getini("hil_plans")) if is_ours else []


def _full(short_name: str) -> str:
    return f"--feeder-{short_name[2:]}"


def _attribute(name: str) -> str:
    return name[2:].replace("-", "_")


def _is_free(parser: pytest.Parser, name: str) -> bool:
    # pytest has no public list of its options.
    others = (
        option for group in (parser._anonymous, *parser._groups) if group.name != _GROUP for option in group.options
    )
    return not any(name in option.names() or option.dest == _attribute(name) for option in others)


def pytest_addoption(parser: pytest.Parser, pluginmanager: pytest.PytestPluginManager) -> None:
    # The first release's plugin was named hil, so `-p no:hil` still turns us off. Plans need pytest 7.
    if not pluginmanager.is_blocked("hil") and hasattr(pytest, "StashKey"):
        add_options(parser)
        pluginmanager.register(_Loader(), "feeder-hil-loader")


class _Loader:
    @pytest.hookimpl(hookwrapper=True)
    def pytest_load_initial_conftests(
        self, early_config: pytest.Config, parser: pytest.Parser, args: list[str]
    ) -> Generator[None, Any, None]:
        """Add the short names that were typed, once the project has had its turn."""
        failure = (yield).excinfo
        early = early_config.known_args_namespace
        # The second list has what an @file holds.
        typed = {str(word).partition("=")[0] for word in (*args, *parser.parse_known_and_unknown_args(args)[1])}
        names = [name for name in OPTIONS if _is_free(parser, name)]
        add_options(parser, added := [name for name in names if name in typed or early.help])
        if added and not failure and (paths := parser.parse_known_args(args).file_or_dir) != early.file_or_dir:
            # pytest took the FILE of `--hil-rig FILE` for a test's path, and so may have missed a conftest.py.
            early.file_or_dir = paths
            early_config.pytest_load_initial_conftests(early_config)
        _lend_defaults(early_config, parser, [name for name in names if name not in added and _is_free(parser, name)])

    def pytest_configure(self, config: pytest.Config) -> None:
        add_marker(config)

    @pytest.hookimpl(trylast=True)
    def pytest_sessionstart(self, session: pytest.Session) -> None:
        if _wants_plans(session.config):
            if other := _other_hil():
                raise pytest.UsageError(_TWO_PACKAGES.format(other))
            plugins, plugin = session.config.pluginmanager, import_module("hil.pytest_plugin")
            if not plugins.is_registered(plugin):
                plugins.register(plugin)

    @pytest.hookimpl(hookwrapper=True)
    def pytest_make_collect_report(self, collector: pytest.Collector) -> Generator[None, Any, None]:
        """Say why the tests in the project's own `hil` cannot be imported once ours has been."""
        outcome, config = (yield), collector.config
        if outcome.excinfo or not (report := outcome.get_result()).failed or not _wants_plans(config):
            return
        packages = [folder for folder in (collector.path, *collector.path.parents) if (folder / "__init__.py").exists()]
        if packages and packages[-1].name == "hil" and config.getoption("importmode") != "importlib":
            report.longrepr = _TWO_PACKAGES.format(packages[-1])


def add_marker(config: pytest.Config) -> None:
    if (line := "hil: a feeder-hil plan, collected from its file") not in config.getini("markers"):
        config.addinivalue_line("markers", line)


def _wants_plans(config: pytest.Config) -> bool:
    return bool(option_value(config, "--hil") or plan_globs(config))


def _lend_defaults(config: pytest.Config, parser: pytest.Parser, names: list[str]) -> None:
    """Let `getoption` answer for short names that were not typed.

    They cannot be added, since a conftest.py that pytest finds only while collecting may still add one of them itself.
    Its own default then replaces ours.
    """
    lent = {key: copy(OPTIONS[name].get("default")) for name in names for key in (name, _attribute(name))}
    vars(config.option).update(lent)
    set_default = parser.processoption

    def give_way(option: Any) -> None:
        for key in lent.keys() & {*option.names(), option.dest}:
            del lent[key], vars(config.option)[key]
        set_default(option)

    parser.processoption = give_way  # type: ignore[method-assign]


def _other_hil() -> str | None:
    """Where `import hil` leads, unless that is to our package, which always lies beside a copy of this file."""
    if module := sys.modules.get("hil"):
        origin = getattr(module, "__file__", None) or repr(module)
    else:
        origin = spec.origin if (spec := find_spec("hil")) else None
    if origin is None:
        return None
    path = Path(origin)
    is_ours = path.name == "__init__.py" and path.parent.with_name(Path(__file__).name).exists()
    return None if is_ours else origin
