"""The page in headless Chromium, which can reach nothing but loopback."""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager

import pytest

from irsctl.emulator.process import command_line
from irsctl.web.address import listen, url_of
from irsctl.web.child import PageProcess
from irsctl.wire.messages import Hold, Sounding
from tests.web.statuses import stand_in_daemon, status

pytestmark = [pytest.mark.system, pytest.mark.slow]

MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"
COLOURS_ALONG_THE_MIDDLE = """
const canvas = document.getElementById("surface"), side = Math.min(canvas.width, canvas.height);
const pitch = side / arguments[0], left = (canvas.width - side) / 2, top = (canvas.height - side) / 2;
return Array.from({length: arguments[0]}, (_, column) => canvas.getContext("2d")
    .getImageData(left + (column + 0.5) * pitch, top + pitch / 2, 1, 1).data.join());
"""


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("this needs chromium and chromedriver")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    for argument in ("headless", "no-sandbox", "disable-dev-shm-usage", "disable-gpu", "no-proxy-server"):
        options.add_argument(f"--{argument}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


@pytest.fixture
def daemon(browser):
    """A stand-in daemon, whose page is open."""
    with ExitStack() as stack:
        daemon, listener = stack.enter_context(stand_in_daemon()), stack.enter_context(listen("0"))
        stack.enter_context(PageProcess(listener, None, {"control": daemon.control}))
        browser.get_log("browser")
        browser.get(url_of(listener))
        yield daemon
        browser.get("about:blank")


def wait_for(browser, script):
    from selenium.webdriver.support.wait import WebDriverWait

    return WebDriverWait(browser, 100, 0.1).until(lambda _: browser.execute_script(f"return {script}"))


def wait_for_text(browser, words):
    """Return all the text that can be seen, once it has these words."""
    return wait_for(browser, f"document.body.innerText.includes({words!r}) && document.body.innerText")


def resize(browser, width):
    metrics = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)


def test_it_shows_the_pattern_and_the_figures_wide_and_narrow(browser, daemon):
    learning = {"delta": 0.123, "eve_delta": 0.234, "broken_share": 0.008, "settled": False}
    sounding = Sounding(1, 2, "probing", 30, 120, "", {})
    for width, side in ((1400, 4), (360, 4), (360, 32), (1400, 32)):
        daemon.status = status(
            side**2, side, learning=learning, sounding=sounding, decisions_per_s=width + 0.0
        )
        resize(browser, width)
        wait_for_text(browser, f"{side} × {side}")
        text = wait_for_text(browser, f"{width:,}")
        colours = browser.execute_script(COLOURS_ALONG_THE_MIDDLE, side)
        assert len(set(colours)) == 4
        assert colours == colours[:4] * (side // 4)
        wait_for(browser, "document.documentElement.scrollWidth <= innerWidth")
    for words in (
        "Beams in force",
        "123",
        "456",
        "still learning",
        "0.123",
        "0.234",
        "30 of 120",
        "Timeouts",
    ):
        assert words in text
    bars = browser.execute_script(
        "return document.getElementById('users').data.map(bar => [bar.name, bar.y])"
    )
    assert bars == [["Rate", [5, 3]], ["Secrecy rate", [4, 1]], ["Eve's leak", [1, 2]]]
    assert "Secure goodput" not in text
    assert browser.get_log("browser") == []


def test_text_from_a_board_or_a_user_stays_text(browser, daemon):
    daemon.status = status(
        problem=f"problem {MARKUP}",
        firmware=f"firmware {MARKUP}",
        last_rejection=f"rejection {MARKUP}",
        decision=None,
        hold=Hold(1, f"reason {MARKUP}", f"detail {MARKUP}"),
        sounding=Sounding(1, 1, "failed", 0, 9, f"sounding {MARKUP}", {}),
    )
    text = wait_for_text(browser, f"reason {MARKUP}")
    for source in ("problem", "firmware", "rejection", "detail", "sounding"):
        assert f"{source} {MARKUP}" in text
    assert browser.execute_script("return document.querySelectorAll('img').length") == 1
    assert browser.get_log("browser") == []


@contextmanager
def opened(browser, command, **flags):
    """Run a command that serves the page, open that, and in the end press Ctrl-C."""
    with subprocess.Popen(
        command_line(command, {"web_address": 0, **flags}), stdout=subprocess.PIPE
    ) as process:
        try:
            browser.get(process.stdout.readline().split()[-1].decode())
            yield
            process.send_signal(signal.SIGINT)
            process.communicate(timeout=200)
            assert process.returncode == 0
        finally:
            process.terminate()


def test_it_says_when_the_daemon_is_gone_and_comes_back_by_itself(browser, make_daemon, emulated_board):
    with tempfile.TemporaryDirectory() as folder:
        daemon = make_daemon(emulated_board, control=f"ipc://{folder}/control")
        with opened(browser, "status", control=daemon.control, interval=0.2):
            wait_for_text(browser, "no usable estimate has arrived")
            wait_for_text(browser, "Hold: stale, ")
            daemon.process.kill()
            daemon.stop()
            assert "irsctl emulator" not in wait_for_text(browser, "The daemon is gone")
            make_daemon(emulated_board, control=daemon.control, mode="robust")
            assert "The daemon is gone" not in wait_for_text(browser, "mode robust")
        wait_for_text(browser, "the command that served this page does not answer")


def test_the_demo_adds_what_was_delivered(browser):
    with opened(browser, "demo", rate=50):
        wait_for_text(browser, "Promises broken")
        wait_for(browser, "document.getElementById('minute').data[0].y.some(goodput => goodput > 1)")
