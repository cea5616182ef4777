"""Every YAML block in the docs is a whole policy that loads, and every relative link leads somewhere."""

import re
import textwrap
from pathlib import Path
from urllib.parse import unquote

import pytest
import trustme

from gateway import load_policy

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FENCED = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def policies():
    for page in PAGES:
        text = page.read_text("utf-8")
        for block in FENCED.finditer(text):
            if block[1] in ("yaml", "yml"):
                line = text.count("\n", 0, block.start()) + 1
                yield pytest.param(textwrap.dedent(block[2]), id=f"{page.relative_to(ROOT)}:{line}")


def prose(page):
    return FENCED.sub("", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ +(.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.strip().lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("text", list(policies()))
def test_every_policy_loads(text, tmp_path, monkeypatch):
    def supply(reference):
        name = re.sub(r"\W", "-", reference[1])
        (tmp_path / name).write_text(f"https://example.com/{name}")  # passes for a secret and for an address
        return f"${{file:{name}}}"

    for name in re.findall(r"\$\{(\w+)\}", text):
        monkeypatch.setenv(name, f"https://example.com/{name}")
    text = re.sub(r"\$\{file:([^}]+)\}", supply, text)
    if "ca_file" in text:
        trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
        text = re.sub(r"ca_file: *[^\s,}]+", "ca_file: ca.pem", text)
    (tmp_path / "policy.yaml").write_text(text, "utf-8")
    assert load_policy(tmp_path / "policy.yaml").providers


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_relative_link_resolves(page):
    def resolves(link):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        return target.exists() and (not anchor or target.suffix != ".md" or anchor in anchors(target))

    links = re.findall(r"\]\(([^)\s]+)[^)]*\)", re.sub(r"`[^`\n]*`", "", prose(page)))
    assert [link for link in links if not re.match(r"\w+:", link) and not resolves(link)] == []
