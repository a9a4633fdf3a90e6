"""Read back what an HTML report shows."""

import base64
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text, self.rows = set(), [], "", []
        self._is_in_row = False
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        if tag == "tr":
            self.rows.append([])
            self._is_in_row = True
        elif tag in ("th", "td"):
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        self._is_in_row &= tag != "tr"

    def handle_data(self, data):
        self.text += data
        if self._is_in_row:
            self.rows[-1][-1] += data

    def row(self, name):
        """The cells of the first row of this name."""
        return next(cells for first, *cells in self.rows if first == name)

    @property
    def pictures(self):
        """The words in each picture. Anything but an embedded SVG fails to parse."""
        images = (link.removeprefix("data:image/svg+xml;base64,") for link in self.links)
        return ["".join(ElementTree.fromstring(base64.b64decode(i)).itertext()) for i in images]
