import html
import http.client
import json
import os
import re
import shutil
import socket
import subprocess
import threading
from contextlib import suppress
from urllib.parse import urlsplit

import pytest

from hil.commands import watch
from hil.common.errors import InputError
from hil.common.in_use import is_in_use
from hil.plan import load_scenario
from hil.results.live import server as serving
from hil.results.live.follower import Follower
from hil.results.live.server import LiveServer
from hil.run import run_scenario

MARKUP = "<img src=x onerror=alert(1)></script><b>%{y}"

PROBE = b"""<script>
const problems = [], seen = [];
addEventListener("error", (event) => problems.push(event.message));
addEventListener("securitypolicyviolation", (event) => problems.push(event.blockedURI));
const text = (selector) => document.querySelector(selector).textContent;
const timer = setInterval(() => {
  if (!document.querySelector("#time")?.textContent) return;
  const points = document.querySelector(".plot").data?.[0].y.length;
  const now = [text("#word"), text("#time"), text("#checks .badge"), points, text(".map-status").slice(0, 13)];
  if (String(now) !== String(seen.at(-1))) seen.push(now);
  if (document.getElementById("report").hidden) return;
  clearInterval(timer);
  const names = [text("h1"), text("#checks td"), text("[data-figure='1'] .legendtext")];
  const injected = document.querySelectorAll("main img, main h1 b, main td b").length;
  const link = document.getElementById("report").href;
  document.documentElement.replaceChildren(JSON.stringify({ seen, names, injected, link, problems }));
}, 50);
</script>"""


def ask(url, path, method="GET", host=None):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=120)
    try:
        connection.request(method, path, headers={"Host": host} if host else {})
        return (answer := connection.getresponse()).status, answer.read()
    finally:
        connection.close()


def test_the_server_gives_only_its_own_run_to_its_own_name_and_changes_nothing(stage, live_server):
    run = stage().begin()
    run.write(range(100))
    (run.folder / "report.html").write_text("half written")
    server = live_server(run.folder)
    url, port = server.url, urlsplit(server.url).port
    assert [socket.getsockname()[0] for socket in server._sockets] == ["127.0.0.1"]
    assert ask(url, "/report.html")[0] == 404
    run.finish()
    before = {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in run.folder.iterdir()}
    assert json.loads(ask(url, "/state?drawn=x", host=f"localhost:{port}")[1])["word"] == "PASS"
    assert "figures" not in json.loads(ask(url, "/state?drawn=100")[1])
    assert ask(url, "/report.html") == (200, (run.folder / "report.html").read_bytes())
    for path in ("/", "/state", "/report.html"):
        assert {ask(url, path, host=name)[0] for name in (f"other.test:{port}", "localhost.other.test")} == {403}
        assert {ask(url, path, method)[0] for method in ("POST", "PUT", "DELETE")} == {405}
    assert {ask(url, path)[0] for path in ("/plan.toml", "/record.arrow", "/../run/report.html")} == {404}
    assert {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in run.folder.iterdir()} == before
    with pytest.raises(InputError, match=f"--port {port}: cannot be used"):
        LiveServer(run.folder, port)


def test_a_server_that_is_told_to_stop_waits_for_the_page_to_fetch_the_report(stage, opened, monkeypatch, wait_for):
    monkeypatch.setenv("DISPLAY", "none")
    run = stage().begin()
    run.write(range(100))
    run.finish()
    (server := LiveServer(run.folder)).open_browser()
    wait_for(lambda: opened == [server.url])
    (thread := threading.Thread(target=server.serve, args=(lambda: True, 250), daemon=True)).start()
    assert [ask(server.url, path)[0] for path in ("/", "/state", "/report.html")] == [200] * 3
    thread.join(120)
    assert not thread.is_alive()


def test_a_run_holds_its_lock_from_before_the_plant_starts_until_its_files_are_written(write_plan, tmp_path):
    plan, held = tmp_path / "out/plan.toml", []

    def look(_):
        held.append(is_in_use(plan))

    run_scenario(load_scenario(write_plan()), fast=True, out=plan.parent, on_folder=look, on_tick=look)
    assert (set(held), is_in_use(plan)) == ({True}, False)


def test_run_with_watch_serves_its_page_from_another_process_and_keeps_its_exit_code(hil, write_plan, monkeypatch):
    from hil.run import runner

    words, printed = [], []
    monkeypatch.setattr(watch, "print", lambda text, **_: printed.append(text), raising=False)
    monkeypatch.setattr(watch, "_LINGER_S", -2.9)  # No page will come for the report.

    def write_results(result, write=runner.write_results):
        write(result)
        words.append(json.loads(ask(printed[0].split()[-1], "/state")[1])["word"])

    monkeypatch.setattr(runner, "write_results", write_results)
    plan = write_plan('[[check]]\nkind = "voltage_band"\nmin_pu = 1.04')
    assert hil("run", plan, "--fast", "--watch", "--no-browser").returncode == 1
    assert words == ["EVALUATING"]
    with pytest.raises(ConnectionError):
        ask(printed[0].split()[-1], "/state")


def test_bad_arguments_are_named(hil, write_plan):
    for arguments, cause in ((("watch", "absent"), "is not a folder"), (("run", write_plan(), "--port", 1), "--watch")):
        done = hil(*arguments)
        assert (done.returncode, cause in done.stderr) == (2, True)


def test_in_a_browser_the_page_updates_ends_on_the_verdict_and_keeps_names_as_text(
    stage, live_server, monkeypatch, tmp_path, run_fast, write_plan
):
    if not (browser := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)):
        pytest.skip("needs Chromium on PATH")
    checks = [{"kind": "voltage_band", "name": MARKUP}]
    mapped = run_fast(write_plan()).record.header
    plan = {"name": MARKUP, "der": mapped.plan["der"]}
    ders = (MARKUP, *mapped.ders[1:])
    feeder = {name: getattr(mapped, name) for name in ("geometry", "nodes", "der_nodes", "v_target_pu", "weights")}
    run = stage(checks=checks, plan=plan, ders=ders, **feeder).begin()
    run.write(range(30))
    # The run goes a step further once the page has asked twice, so nothing depends on the machine's speed.
    steps = iter([None, lambda: run.write(range(30, 100), v_pu=[0.9] * len(mapped.nodes)), None, run.finish])
    state, page = Follower.state, serving.live_page

    def state_and_step(follower, drawn):
        found = state(follower, drawn)
        if step := next(steps, None):
            step()
        return found

    monkeypatch.setattr("hil.results.live.follower._SILENT_AFTER_S", 3600)
    monkeypatch.setattr(Follower, "state", state_and_step)
    monkeypatch.setattr(
        serving, "live_page", lambda follower: page(follower).replace(b"<title>", PROBE + b"<title>", 1)
    )
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --no-proxy-server"
    flags += " --disable-component-update --disable-sync --window-size=1200,900 --virtual-time-budget=20000"
    flags += " --no-sandbox" if os.name == "posix" and os.geteuid() == 0 else ""
    url = live_server(run.folder).url
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'browser'}", "--dump-dom", url]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=280, check=True).stdout
    found = re.search(r'<html lang="en">(\{.*\})</html>', shown, re.DOTALL)
    assert found, "the page never offered the report"
    told = json.loads(html.unescape(found[1]))
    assert told["seen"] == [
        ["RUNNING", "3.0 of 10 s", "OPEN", 30, "Lowest 1.0000"],
        ["RUNNING", "10.0 of 10 s", "VIOLATED", 100, "Lowest 0.9000"],
        ["FAIL", "10.0 of 10 s", "FAIL", 100, "Lowest 0.9000"],
    ]
    assert (told["names"], told["injected"], told["problems"]) == ([MARKUP] * 3, 0, [])
    assert told["link"].startswith("blob:")


@pytest.mark.parametrize(
    "rest", ["Content-Length: 1025\r\n\r\n", f"X-Long: {'x' * 2**16}\r\n\r\n"], ids=["body", "head"]
)
def test_a_request_beyond_the_limits_is_refused_and_the_next_is_served(stage, live_server, rest):
    url = live_server(stage().begin().folder).url
    with socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=120) as connection:
        answer = b""
        with suppress(ConnectionError):
            connection.sendall(f"GET /state HTTP/1.1\r\nHost: localhost\r\n{rest}".encode())
            answer = connection.recv(100)
    assert answer == b"" or answer.startswith(b"HTTP/1.1 400")
    assert ask(url, "/state")[0] == 200
