"""Redraw the manual's pictures by running its examples: `python -P docs/figures.py`.

The report's picture needs Chromium. The paper's figure comes from `bench/paper.py`.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent
BROWSER = ["chromium", "--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1000,1380"]

with tempfile.TemporaryDirectory() as folder:
    for page in sorted(DOCS.glob("*.md")):
        text = page.read_text("utf-8")
        if "](images/" in text:
            code = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S))
            subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
    subprocess.run([Path(sys.executable).with_name("cspl"), "demo"], cwd=folder, check=True)
    shutil.move(Path(folder, "cspl-demo.png"), Path(folder, "demo.png"))
    subprocess.run([*BROWSER, "--screenshot=report.png", "trial.html"], cwd=folder, check=True)
    for target in (DOCS / "images").iterdir():
        if (drawn := Path(folder, target.name)).exists():  # a palette makes it a third of the size
            Image.open(drawn).convert("RGB").quantize(128).save(target, optimize=True)
