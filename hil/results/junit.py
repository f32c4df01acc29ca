"""`junit.xml`: a test suite for each run, with a case for the run itself and one for each check."""

import re
from collections.abc import Iterable
from xml.etree import ElementTree

from hil.results.verdict import Result, Verdict

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def junit(results: Iterable[Result]) -> bytes:
    root = ElementTree.Element("testsuites")
    root.extend(_suite(result) for result in results)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))


def _suite(result: Result) -> ElementTree.Element:
    name = _text(result.plan.name)
    suite = ElementTree.Element("testsuite", name=name, time=f"{result.timing.ticks * result.plan.period_s:g}")

    def add_case(case_name: str, tag: str | None, message: str) -> None:
        case = ElementTree.SubElement(suite, "testcase", classname=name, name=_text(case_name))
        if tag:
            ElementTree.SubElement(case, tag, message=_text(message))
        else:
            ElementTree.SubElement(case, "system-out").text = _text(message)

    tag = {Verdict.PASS: None, Verdict.FAIL: "failure"}.get(result.verdict, "error")
    add_case("verdict", tag, f"{result.verdict}: {result.reason}")
    # What a check saw of a spoiled or unfinished run proves nothing either way.
    sound = result.verdict in (Verdict.PASS, Verdict.FAIL) and result.record.ending.how == "completed"
    for check in result.checks:
        tag = {"pass": None, "fail": "failure", "no-data": "error", "skipped": "skipped"}[check.finding.status]
        add_case(check.name, tag if sound else "skipped", str(check))

    suite.set("tests", str(len(suite)))
    for attribute, tag in (("failures", "failure"), ("errors", "error"), ("skipped", "skipped")):
        suite.set(attribute, str(len(suite.findall(f"testcase/{tag}"))))
    return suite


def _text(text: str) -> str:
    return _NOT_XML.sub("\ufffd", text)
