"""The interactive page."""

import http.client
import io
import socket
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

import patchpop
from experiments.explorer.runs import Runs
from experiments.explorer.settings import dials_of, setup_of
from tests.support.browser import choose, explorer
from tests.support.models import HUNT, LOGISTIC, one_patch
from tests.support.processes import wait_until


def pixels(page):
    """Of the picture itself: a screenshot's size would depend on how far the sidebar has opened."""
    return page.evaluate(
        """async () => {
            let img;
            while (!(img = document.querySelector("img.figure"))?.complete || !img.naturalWidth)
                await new Promise(requestAnimationFrame);
            const canvas = document.createElement("canvas");
            [canvas.width, canvas.height] = [img.naturalWidth, img.naturalHeight];
            canvas.getContext("2d").drawImage(img, 0, 0);
            return canvas.toDataURL();
        }"""
    )


@pytest.mark.verify
def test_load_play_slide_mistype_save_and_choose(tmp_path):
    LOGISTIC.replace(title="<b>Mine</b>").save(tmp_path / "mine.toml")
    with explorer(tmp_path, "mine.toml") as (page, asked):
        status = page.locator(".status")
        expect(status).to_contain_text("<b>Mine</b>: t = 0,")
        start = pixels(page)
        page.get_by_role("button", name="▶").click()
        expect(status).to_contain_text("t = 1")
        page.get_by_role("button", name="❚❚").click()
        wait_until(lambda: pixels(page) != start)
        page.get_by_role("button", name="Reset").click()
        expect(status).to_contain_text("t = 0,")
        wait_until(lambda: pixels(page) == start)

        before, field = status.inner_text(), page.get_by_label("K", exact=True)
        page.locator(".v-slider").nth(6).click()
        expect(field).to_have_value("100")
        expect(status).not_to_have_text(before)
        wait_until(lambda: pixels(page) != start)

        field.fill("-1")
        field.press("Enter")
        expect(page.locator(".v-alert")).to_contain_text("species.N.death")
        expect(page.get_by_role("button", name="Save as a model file")).to_be_disabled()
        field.fill("612.5")
        field.press("Enter")
        expect(page.locator(".v-alert")).to_have_count(0)
        expect(page.get_by_role("button", name="Save as a model file")).to_be_enabled()
        with page.expect_download() as download:
            page.get_by_role("button", name="Save as a model file").click()
        saved = patchpop.loads(download.value.path().read_text())
        assert saved == LOGISTIC.replace(title="<b>Mine</b>", K=612.5)

        choose(page, "prey-refuge", patchpop.bundled_models()["prey-refuge"])
        here = urlsplit(page.url)
        fetched = {url: code for url, code in asked.items() if url.startswith("http")}
        assert {urlsplit(url).netloc for url in fetched} == {here.netloc}
        assert max(fetched.values()) < 400
        upgrade = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
        upgrade |= {"Sec-WebSocket-Key": "A" * 22 + "==", "Origin": "http://elsewhere.example"}
        for path, headers, code in (
            ("/", {"Host": "elsewhere.example"}, 400),
            ("/jupyter/api/kernels/x/channels", upgrade, 403),
        ):
            own = http.client.HTTPConnection(here.netloc)
            own.request("GET", path, headers=headers)
            assert own.getresponse().status == code


def played(model, seed="1", steps=30):
    runs = Runs(SimpleNamespace(value=setup_of(model, {})), seed)
    for _ in range(steps):
        runs.step()
    return runs


def test_the_page_plays_the_run_that_simulate_gives_and_then_the_next():
    runs = played(HUNT, steps=0)
    for _ in range(99):
        runs.run.step_for(1)
    runs.step()
    np.testing.assert_array_equal(runs.run.course, patchpop.simulate(HUNT, seed=1).counts[0])
    assert Image.open(io.BytesIO(runs.picture)).size == (1300, 440)
    assert [len(dots.get_xdata()) for dots in runs._drawing._dots] == runs.run.counts.sum(
        axis=1
    ).tolist()
    runs.step()
    assert runs.run.job.seed == 2 and len(runs.earlier) == 1


@pytest.mark.lengthy
@pytest.mark.verify
@pytest.mark.parametrize("name", patchpop.bundled_models())
def test_each_bundled_model_has_sliders_and_both_odes(name):
    runs = played(model := patchpop.load(name), steps=3)
    assert runs.picture and runs.setup.full and runs.setup.aggregated and not runs.problem
    same = model.replace({dial.name: dial.value for dial in dials_of(model)})
    assert len(dials_of(model)) > 3
    assert all(np.array_equal(same.values[key], values) for key, values in model.values.items())


def test_the_page_says_when_positions_are_invented():
    assert "invented" in played(HUNT, steps=0)._drawing._caption.get_text()
    grid = patchpop.loads(
        "patches = { grid = [2, 2] }\nuntil = 1\n[species.N]\ninitial = 5\ndeath = 1"
    )
    assert "invented" not in played(grid, steps=0)._drawing._caption.get_text()


def test_trouble_in_a_run_becomes_a_message():
    assert "species.N.death" in played(one_patch(birth=5, death="1 - N / 15")).problem
    assert "whole number" in played(HUNT, "one", 0).problem


@pytest.mark.verify
def test_a_port_in_use_is_a_clear_error(command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = command("explore", "--no-browser", "--port", taken.getsockname()[1], status=2)
    assert "another --port" in done.stderr
