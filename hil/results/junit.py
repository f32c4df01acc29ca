"""`junit.xml`: a test suite for each run, with a case for the run itself and one for each check."""

import re
from collections.abc import Iterable
from xml.etree import ElementTree

from hil.results.suite import Outcome, Suite
from hil.results.verdict import Result, Verdict, describe_model_check

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def junit(results: Iterable[Result]) -> bytes:
    return _document(_suite(result.plan.name, Outcome.of(result)) for result in results)


def suite_junit(suite: Suite) -> bytes:
    """A plan without a verdict is an error, since CI servers treat a skipped case as harmless."""
    return _document(_suite(name, outcome) for name, outcome in suite.outcomes.items())


def _document(suites: Iterable[ElementTree.Element]) -> bytes:
    root = ElementTree.Element("testsuites")
    root.extend(suites)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))


def _suite(name: str, outcome: Outcome) -> ElementTree.Element:
    result = outcome.result
    time_s = result.timing.ticks * result.plan.period_s if result else 0
    suite = ElementTree.Element("testsuite", name=_text(name), time=f"{time_s:g}")

    def add_case(case_name: str, tag: str | None, message: str) -> None:
        case = ElementTree.SubElement(suite, "testcase", classname=_text(name), name=_text(case_name))
        # Some CI servers show only the attribute, and others only the text.
        attributes = {"message": _text(message)} if tag else {}
        ElementTree.SubElement(case, tag or "system-out", attributes).text = _text(message)

    tags: dict[str, str | None] = {Verdict.PASS: None, Verdict.FAIL: "failure"}
    add_case("verdict", tags.get(outcome.status, "error"), f"{outcome.status}: {outcome.reason}")
    if result and (model_check := result.record.ending.model_check):
        tag = {"agrees": None, "disagrees": "error"}.get(model_check.outcome, "skipped")
        add_case("model check", tag, describe_model_check(model_check))
    if result:
        # A check's result in an invalid or unfinished run proves nothing either way.
        valid = result.verdict in tags and result.record.ending.how == "completed"
        for check in result.checks:
            tag = {"pass": None, "fail": "failure", "no-data": "error", "skipped": "skipped"}[check.finding.status]
            add_case(check.name, tag if valid else "skipped", str(check))

    suite.set("tests", str(len(suite)))
    for attribute, tag in (("failures", "failure"), ("errors", "error"), ("skipped", "skipped")):
        suite.set(attribute, str(len(suite.findall(f"testcase/{tag}"))))
    return suite


def _text(text: str) -> str:
    return _NOT_XML.sub("\ufffd", text)
