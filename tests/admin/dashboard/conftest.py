"""One headless Chromium and one gateway for all the dashboard's tests.

They last for this package only, as no async test can run in a thread while Playwright does.
"""

import json
import os
import shutil
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from string import Template
from urllib.parse import urlsplit

import pytest
from joserfc.jwk import ECKey
from playwright.sync_api import expect, sync_playwright

from tests.admin.dashboard.support import POLICY, Site
from tests.support.processes import Commands

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]

expect.set_options(timeout=30_000)


@pytest.fixture(scope="package")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed: run `apt-get install chromium`")
    with sync_playwright() as playwright:
        # Chromium's sandbox cannot run as root.
        yield playwright.chromium.launch(executable_path=chromium, args=FLAGS, chromium_sandbox=os.geteuid() != 0)


class QuietFiles(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@contextmanager
def serving(folder):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietFiles, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="package")
def public_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("public")
    (folder / "index.html").write_text("<!doctype html><title>An app</title>")
    return folder


@pytest.fixture(scope="package")
def listed_origin(public_folder):
    """It is in the policy's `cors_origins`, and is also the issuer of its JWTs."""
    with serving(public_folder) as origin:
        yield origin


@pytest.fixture
def unlisted_origin(public_folder):
    with serving(public_folder) as origin:
        yield origin


@pytest.fixture(scope="package")
def issuer_key(public_folder):
    key = ECKey.generate_key("P-256", auto_kid=True)
    (public_folder / "keys.json").write_text(json.dumps({"keys": [key.as_dict(private=False)]}))
    return key


@pytest.fixture(scope="package")
def site(browser, listed_origin, issuer_key, tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    commands = Commands(folder, f"sqlite:///{folder}/ledger.db")
    try:
        sandbox = commands.sandbox("--balance", 1_000_000)
        (folder / "policy.yaml").write_text(Template(POLICY).substitute(sandbox=sandbox.url, pages=listed_origin))
        site = Site(commands.serve("--policy", folder / "policy.yaml", no_proxy="*"), sandbox)
        with site.client:
            yield site
    finally:
        commands.close()


@pytest.fixture(scope="package")
def window(browser):
    """A tab opens faster than a window, and the dashboard keeps nothing that outlives its tab."""
    window = browser.new_context()
    window.new_page()  # It would close with its last tab.
    return window


@pytest.fixture
def page(window):
    """Fails its test on a script error, a breach of the content policy, or a request to another host."""
    page, faults, hosts = window.new_page(), [], set()
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
    page.on("request", lambda request: hosts.add(urlsplit(request.url.removeprefix("blob:")).netloc))
    yield page
    page.close()
    assert faults == []
    assert len(hosts) == 1
