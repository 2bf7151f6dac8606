"""The page in headless Chromium."""

import re
import shutil
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from dask_opt.bayes import Real
from dask_opt.workflows._options import RunOptions
from dask_opt.workflows.dashboard import _inline, live_dashboard, save_report, show_report
from dask_opt.workflows.dashboard._server import serve_dashboard
from dask_opt.workflows.jobs import Job, run_jobs
from tests.workflows.dashboard.proxy import PREFIX, hub
from tests.workflows.dashboard.runs import MARKUP, write_jobs, write_metrics_study, write_study
from tests.workflows.processes import wait_until

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
expect.set_options(timeout=90_000)

HAS_INK = "c => c.getContext('2d').getImageData(0, 0, c.width, c.height).data.some(v => v)"


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("chromium is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser):
    """A page whose scripts must raise nothing, and which must ask no other host for anything."""
    faults = []
    with browser.new_context() as context:
        context.set_default_timeout(90_000)
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: faults.append(dialog.message))
        local = ("http://127.0.0.1:", "http://hub.localhost:", "file:", "data:")
        page.on("request", lambda r: r.url.startswith(local) or faults.append(r.url))
        yield page
    assert faults == []


@contextmanager
def live(page, run, gate):
    """Start ``run(port)`` and open its page. The run waits for the file `gate` to appear."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0 or (ended.done() and ended.result())

    with ThreadPoolExecutor(1) as pool:
        ended = pool.submit(run, str(port))
        try:
            wait_until(listening)
            page.goto(f"http://127.0.0.1:{port}/")
            yield
        finally:
            gate.touch()
        ended.result()


def test_a_live_tuning_run_fills_the_page_and_links_to_dask(page, client, tmp_path, monkeypatch):
    from dask_opt.workflows import tune

    # On a loaded machine the browser may be slow to ask for the run's last words.
    monkeypatch.setattr("dask_opt.workflows.dashboard._server._FINAL_STATE_SECONDS", 90)
    gate = tmp_path / "gate"

    def objective(params):
        from dask_opt.workflows import current_trial

        trial = current_trial()
        if trial.number == 2:
            raise ValueError("it diverged")
        trial.report(1, params["x"] + 1)
        while trial.number == 7 and not gate.exists():
            time.sleep(0.05)
        return params["x"]

    def run(port):
        settings = {"budget": 8, "batch_size": 8, "strategy": "random", "dashboard": port}
        return tune(objective, {"x": Real(1, 2)}, client=client, out=tmp_path / "run", **settings)

    with live(page, run, gate):
        expect(page.locator("#state")).to_have_text("running")
        expect(page.locator("#progress .legend")).to_have_text("6 completed1 failed1 running")
        expect(page.locator("#failures")).to_contain_text("ValueError: it diverged")
        expect(page.locator("#importance")).to_contain_text("100%")
        for card in ("history", "parallel", "slices", "curves", "timeline"):
            expect(page.locator(f"#{card} canvas")).to_be_visible()
            wait_until(lambda card=card: page.locator(f"#{card} canvas").evaluate(HAS_INK))
        with page.expect_popup() as opened:
            page.click("text=Dask workers")
        expect(opened.value.get_by_text("worker-1").first).to_be_visible()
        opened.value.close()
        gate.touch()
        expect(page.locator("#progress .legend")).to_have_text("7 completed1 failed")
        expect(page.locator("#notice")).to_contain_text("dask-opt dashboard")
        expect(page.locator("#state")).to_have_text("finished")


def test_a_running_job_shows_its_residuals_before_it_ends(page, client, tmp_path):
    gate = tmp_path / "gate"

    def solve(context):
        iteration = 0
        while not gate.exists():
            context.report(iteration := iteration + 1, primal=1 / iteration)
            time.sleep(0.05)
        return {"status": "optimal"}

    def run(port):
        options = RunOptions(out=tmp_path / "run", client=client, dashboard=port)
        return run_jobs([Job(name="slow.dat-s", function=solve)], options, command="sdp")

    with live(page, run, gate):
        expect(page.locator("#jobs tbody tr")).to_contain_text("slow.dat-srunning")
        expect(page.locator("#residuals .legend")).to_have_text("primal")


def test_a_saved_report_works_offline_and_keeps_markup_as_text(page, tmp_path):
    write_study(tmp_path / "run", 20, name=MARKUP, odd_name=MARKUP)
    report = save_report(tmp_path / "run", tmp_path / "report.html")
    shutil.rmtree(tmp_path / "run")
    page.context.set_offline(True)
    page.goto(report.as_uri())
    for place in ("#name", "#winner", "#importance", "#failures", "#trials thead"):
        expect(page.locator(place)).to_contain_text(MARKUP)
    page.click("#failures >> text=trial 9")
    expect(page.locator("#dialog")).to_contain_text(f"log of {MARKUP}")
    assert page.locator("#injected").count() == 0


def test_the_printed_link_opens_the_page_and_dasks_behind_a_hub(
    page, client, tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("JUPYTERHUB_SERVICE_PREFIX", PREFIX)
    write_study(tmp_path, 20)
    with hub() as origin, live_dashboard(tmp_path, client, RunOptions(dashboard="0")):
        link = re.search(r"Dashboard: (\S+)", capsys.readouterr().err)[1]
        page.goto(origin + link.rstrip("/"))
        expect(page.locator("#importance")).to_contain_text("rate")
        page.click("#failures >> text=trial 9")
        expect(page.locator("#dialog")).to_contain_text("log of momentum")
        page.keyboard.press("Escape")
        with page.expect_download() as saved:
            page.click("text=Save report")
        assert "made-up" in saved.value.path().read_text()
        with page.expect_popup() as opened:
            page.click("text=Dask workers")
        expect(opened.value.get_by_text("worker-1").first).to_be_visible()
        opened.value.close()
        page.goto("about:blank")


def test_a_report_in_a_cell_works_offline_and_apart_from_the_notebook(page, tmp_path, monkeypatch):
    shown = []
    monkeypatch.setattr(_inline, "in_notebook", lambda: True)
    monkeypatch.setattr(_inline, "display", lambda text, markup: shown.append(markup))
    write_study(tmp_path, 20, name=MARKUP, odd_name=MARKUP)
    show_report(tmp_path)
    page.context.set_offline(True)
    page.set_content(shown[0])
    report = page.frame_locator("iframe")
    expect(report.locator("#name")).to_have_text(MARKUP)
    report.locator("#failures >> text=trial 9").click()
    expect(report.locator("#dialog")).to_contain_text(f"log of {MARKUP}")
    assert page.locator("body *").count() == 1
    assert page.frames[1].evaluate("[origin, typeof Chart]") == ["null", "undefined"]


def open_metrics_report(page, directory, objectives, constraints):
    trials = write_metrics_study(directory, objectives, constraints, odd_name=MARKUP)
    page.goto(save_report(directory, directory / "report.html").as_uri())
    return trials


def test_several_objectives_show_their_front_and_a_model_each(page, tmp_path):
    objectives = {"error": "minimize", "size": "minimize"}
    trials = open_metrics_report(page, tmp_path, objectives, ["size <= 100"])
    losses = {t.number: (t.value, t.metrics["size"]) for t in trials if t.feasible}
    front = [
        number
        for number, own in sorted(losses.items(), key=lambda item: item[1])
        if not any(a <= own[0] and b <= own[1] and (a, b) != own for a, b in losses.values())
    ]
    expect(page.locator("#winner button.link:visible")).to_have_text([f"trial {n}" for n in front])
    legend = f"{len(losses)} feasible{40 - len(losses)} infeasible"
    expect(page.locator("#progress .legend")).to_have_text(legend)
    # By hand, the total effects are 2/9 × 1/3 for the parent and 2/3 × 1/12 for its child.
    names, shares = (
        page.locator(f"#importance .{c}").all_inner_texts() for c in ("clip", "number")
    )
    assert names[:2] == ["layers", "width"]
    assert [int(share[:-1]) for share in shares] == pytest.approx([57, 43, 0, 0], abs=4)
    page.select_option("#slices select", label="size")
    expect(page.locator("#importance .clip").first).to_have_text("batch")
    plot = page.locator("#scatter canvas")
    wait_until(lambda: plot.evaluate("c => c.chart.targets.length") == 40)
    page.select_option("#scatter select >> nth=1", label=MARKUP)
    heights = plot.evaluate("c => c.chart.targets.map(t => [t.y, t.tip().match(/\\d+/)[0]])")
    assert [int(number) for _, number in sorted(heights, reverse=True)] == list(range(40))
    page.select_option("#scatter select >> nth=0", label="norm")
    assert plot.evaluate("c => c.chart.targets.length") == sum("norm" in t.params for t in trials)
    assert page.locator("#injected").count() == 0


def test_the_best_trial_is_feasible_and_a_pause_is_no_running_time(page, tmp_path):
    trials = open_metrics_report(page, tmp_path, {"error": "minimize"}, ["error >= 1.5"])
    best = min((trial for trial in trials if trial.feasible), key=lambda trial: trial.value)
    expect(page.locator("#best")).to_contain_text(f"Trial {best.number};")
    expect(page.locator("#state")).to_have_text("finished: no longer improving")
    expect(page.locator("#time .figure")).to_have_text("40 s")
    expect(page.locator("#workers")).to_contain_text("Busy 100%")
    page.click("#trials tbody tr")
    names = page.locator("#dialog dl").nth(1).locator("dt")
    expect(names).to_have_text(list(trials[39].params))
    expect(page.locator("#dialog")).to_contain_text("attempts2")
    expect(page.locator("#dialog")).to_contain_text(str(tmp_path / "trials" / "39"))


def test_while_nothing_is_feasible_the_page_shows_the_nearest_miss(page, tmp_path):
    trials = open_metrics_report(page, tmp_path, {"size": "minimize"}, ["error <= 0.5"])
    nearest = min(trials, key=lambda trial: trial.metrics["error"])
    expect(page.locator("#best")).to_contain_text("Nothing is feasible yet")
    expect(page.locator("#winner")).to_contain_text(f"Nearest missTrial {nearest.number}")
    expect(page.locator("#winner")).to_contain_text("breaks error <= 0.5")


def test_a_report_of_jobs_shows_residuals_heat_maps_and_errors(page, tmp_path, cli):
    write_jobs(tmp_path, odd_name=MARKUP)
    assert cli("dashboard", tmp_path, "--report", tmp_path / "report.html").status == 0
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("#residuals .legend")).to_have_text(["primaldual", "objective"])
    expect(page.locator("#heatmaps img").first).to_have_js_property("naturalWidth", 8)
    expect(page.locator("#result")).to_contain_text("component 1a, b")
    page.click("#jobs tbody >> text=invalid")
    expect(page.locator("#result")).to_contain_text(f"{MARKUP}: line 3")
    expect(page.locator("#heatmaps")).to_be_hidden()


def test_ten_thousand_trials_can_be_sorted_filtered_and_selected(page, tmp_path):
    trials = write_study(tmp_path, 10_000)
    best = min(trials, key=lambda trial: trial.value or 1e9)
    with serve_dashboard(tmp_path, "0") as server:
        page.goto(server.url)
        page.click("#trials th >> text=value")
        expect(page.locator("#trials tbody td").first).to_have_text(str(best.number))
        assert page.locator("*").count() < 1500
        page.click("#trials .switch >> text=failed")
        expect(page.locator("#trials .pager")).to_contain_text("of 1,000")
        canvas = page.locator("#parallel canvas")
        canvas.hover(position={"x": 50, "y": 154})  # The middle of the axis of rate, to its top.
        page.mouse.down()
        canvas.hover(position={"x": 50, "y": 20})
        page.mouse.up()
        chosen = sum(trial.params["rate"] > 1e-3 for trial in trials if trial.value)
        selected = page.locator("#parallel .hint")
        expect(selected).to_contain_text("of 9,000 completed trials selected")
        shown = int(selected.inner_text().split(" of ")[0].split("failed")[1].replace(",", ""))
        assert shown == pytest.approx(chosen, rel=0.02)
