"""The built manual, opened from disk in Chromium without a network."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def site_directory(tmp_path):
    """The site that MOSESPLUGIN_SITE names, or else a new build."""
    if directory := os.environ.get("MOSESPLUGIN_SITE"):
        return Path(directory).resolve()
    pytest.importorskip("material", reason="the docs extra is not installed")
    command = sys.executable, "-m", "mkdocs", "build", "--quiet", "--site-dir", tmp_path
    subprocess.run(command, cwd=ROOT, check=True)
    return tmp_path


def search_site(page, query):
    """Return the results for `query`, one for each page, best first."""
    page.get_by_role("textbox", name="Search").fill("")
    results = page.locator(".md-search-result__item")
    page.keyboard.press("End")  # The theme reads the query when a key is released.
    results.first.wait_for(state="detached")
    page.keyboard.insert_text(query)
    page.keyboard.press("End")
    results.first.wait_for()
    return results


def test_site_is_searchable_from_disk(browser, site_directory):
    page = browser.new_page(offline=True, viewport={"width": 1280, "height": 900})
    errors, urls = [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: urls.append(request.url))
    page.goto((site_directory / "index.html").as_uri())

    for flag in "--recommended", "--memory", "--save-model":
        assert flag in search_site(page, flag).first.text_content()
    search_site(page, "tune").first.get_by_role("link").first.click()
    page.wait_for_url("**/tuning.html*")

    page.goto((site_directory / "input.html").as_uri())
    assert "source ||| target" in page.locator("td code").all_text_contents()
    assert not errors
    assert [url for url in urls if not url.startswith((site_directory.as_uri(), "data:"))] == []
