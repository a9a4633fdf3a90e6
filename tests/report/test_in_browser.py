"""The report as Chromium lays it out. Only files in the test's folder are opened."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

import cspl

pytest.importorskip("matplotlib")

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
WIDTHS = (360, 1100)
HOSTILE = "<img src=x onerror=document.title=1>"
# The page forbids scripts, so one outside it measures it, in a frame of each width.
MEASURE = """
function measure(frame) {
  const page = frame.contentDocument, all = s => [...page.querySelectorAll(s)];
  const box = e => e.getBoundingClientRect(), spills = e => e.scrollWidth > e.clientWidth + 1;
  return {
    title: page.title,
    headings: all("h2").map(e => e.innerText),
    text: page.body.innerText,
    spills: [page.documentElement, ...all(".wide")].filter(spills).map(e => e.innerText),
    images: all("img").map(e => ({
      alt: e.alt, scale: box(e).width / e.naturalWidth, right: box(e).right, top: box(e).top,
    })),
    requests: frame.contentWindow.performance.getEntriesByType("resource").map(e => e.name),
  };
}
onload = () => {
  document.body.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(measure));
};
"""


@pytest.fixture(scope="module")
def browse(tmp_path_factory):
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None:
        reason = f"no browser: none of {', '.join(BROWSERS)} is on the PATH"
        (pytest.fail if os.environ.get("CSPL_REQUIRE_BROWSER") else pytest.skip)(reason)
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--hide-scrollbars", "--no-first-run"]
    flags += ["--disable-background-networking", "--disable-component-update", "--no-proxy-server"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-dev-shm-usage"]
    flags += [f"--user-data-dir={tmp_path_factory.mktemp('profile')}"]

    def run(path, *more):
        command = [program, *flags, *more, path.as_uri()]
        return subprocess.run(command, capture_output=True, check=True).stdout.decode()

    return run


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    data = cspl.datasets.load("nhanes").iloc[::3].copy()
    data.attrs["labels"] = {"race": "Race and Hispanic origin", "sex": HOSTILE}
    path = tmp_path_factory.mktemp("report") / "report.html"
    fit = cspl.fit("current_status(age, diabetes) ~ race + sex + s(bmi)", data)
    fit.report(path, data, title="Diabetes")
    return path


def test_the_page_fits_a_phone_and_a_desktop(browse, report):
    content = html.escape(report.read_text("utf-8"))
    frames = "".join(f'<iframe width="{w}" srcdoc="{content}"></iframe>' for w in WIDTHS)
    holder = report.with_name("holder.html")
    holder.write_text(f'<meta charset="utf-8"><script>{MEASURE}</script><body>{frames}', "utf-8")
    found = re.search("<body>(.*)</body>", browse(holder, "--dump-dom"), re.S)
    phone, desktop = json.loads(html.unescape(found[1]))
    for width, page in zip(WIDTHS, (phone, desktop), strict=True):
        assert page["title"] == "Diabetes" and HOSTILE in page["text"]
        assert page["headings"][0] == "Data" and page["headings"][-1] == "Methods"
        assert page["spills"] == [] and page["requests"] == []
        assert len(page["images"]) >= 9
        for image in page["images"]:  # one that failed to load has no scale
            assert image["alt"] and image["right"] <= width and 0.5 < image["scale"] < 1.2
    assert len({image["top"] for image in phone["images"]}) == len(phone["images"])
    assert len({image["top"] for image in desktop["images"]}) < len(desktop["images"]) - 3


def test_the_page_prints_on_a_few_sheets(browse, report):
    printed = report.with_suffix(".pdf")
    browse(report, f"--print-to-pdf={printed}", "--no-pdf-header-footer")
    assert 3 <= len(re.findall(rb"/Type\s*/Page\b", printed.read_bytes())) <= 6
