"""A browser tab, read as its user would read it."""

import re

from playwright.sync_api import expect

TIMEOUT_MS = 90_000
expect.set_options(timeout=TIMEOUT_MS)

_CELLS = "rows => rows.map(row => [...row.cells].map(cell => cell.innerText.trim()))"


def amount(text):
    """The first number in a text."""
    return float(re.search(r"-?[\d.]+", text.replace("\N{MINUS SIGN}", "-").replace(",", ""))[0])


class Screen:
    """Notes every complaint of the browser's, and every request."""

    def __init__(self, page, address):
        self.page, self.address = page, address
        self.complaints, self.requests, self._tolerated = [], [], None
        page.set_default_timeout(TIMEOUT_MS)
        page.on("console", lambda said: said.type == "error" and self.complaints.append(said.text))
        page.on("pageerror", lambda error: self.complaints.append(str(error)))
        page.on("dialog", lambda box: self.complaints.append(box.message) or box.dismiss())
        page.context.on("request", lambda request: self.requests.append(request.url))

    def sign_in(self, key):
        self.open(f"#key={key}", "Fleet")
        return self

    def open(self, view, heading):
        self.page.goto(f"{self.address}/{view}")
        self.expect_heading(heading)

    def expect_heading(self, heading):
        expect(self.page.get_by_role("heading", level=1)).to_have_text(heading)

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def link(self, name):
        return self.page.get_by_role("link", name=name, exact=True).first

    def field(self, label):
        return self.page.get_by_label(label, exact=True)

    def choice(self, label):
        return self.page.get_by_role("combobox", name=label, exact=True)

    def card(self, title):
        return self.page.get_by_role("region", name=title, exact=True)

    def fill(self, values):
        for label, value in values.items():
            self.field(label).fill(str(value))

    def upload(self, label, filename, text):
        file = {"name": filename, "mimeType": "text/plain", "buffer": text.encode()}
        self.field(label).set_input_files(file)

    def download(self, button):
        with self.page.expect_download() as pending:
            self.button(button).click()
        return pending.value.path().read_text(encoding="utf-8-sig")

    def figure(self, label):
        """A headline figure, with its note."""
        term = self.page.get_by_text(label, exact=True)
        return self.page.locator(".figures > div", has=term).locator("dd")

    def number(self, label):
        return amount(self.figure(label).first.inner_text())

    def table(self, name):
        return self.page.get_by_role("table", name=name, exact=True)

    def rows(self, name):
        """By the text of each row's first cell, in order."""
        self.table(name).wait_for()
        cells = self.table(name).locator("tbody tr").evaluate_all(_CELLS)
        return {first: rest for first, *rest in cells}

    def corners(self, card, style):
        """A polygon of a chart, in the units of the chart's own tick labels."""
        chart = self.card(card).get_by_role("img")
        drawn = chart.locator(f"polygon.{style}").get_attribute("points")
        labels = chart.locator("line + text").evaluate_all(
            "all => all.map(text => [text.getAttribute('text-anchor'), text.textContent,"
            " ...['x1', 'y1'].map(end => +text.previousElementSibling.getAttribute(end))])"
        )
        across = [(x, amount(text)) for anchor, text, x, _ in labels if anchor == "middle"]
        up = [(y, amount(text)) for anchor, text, _, y in labels if anchor == "end"]
        pixels = (map(float, point.split(",")) for point in drawn.split())
        return [(_read_off(across, x), _read_off(up, y)) for x, y in pixels]

    def tolerate(self, pattern):
        """Chromium logs each refusal as an error, even one that the test means to cause."""
        self._tolerated = pattern

    def unexpected_complaints(self):
        pattern = self._tolerated
        return [text for text in self.complaints if not (pattern and re.search(pattern, text))]

    def foreign_requests(self):
        own = (f"{self.address}/", f"blob:{self.address}/", "data:")
        return [url for url in self.requests if not url.startswith(own)]


def _read_off(ticks, pixel):
    (first_px, first), (last_px, last) = ticks[0], ticks[-1]
    return first + (pixel - first_px) / (last_px - first_px) * (last - first)
