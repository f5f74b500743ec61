"""Headless Chromium, and an explorer in it as a user meets it. benchmarks/explorer.py uses these too."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
LAPTOP = {"width": 1366, "height": 768}
WIDTHS = {
    "desktop": {"viewport": LAPTOP},
    "notebook": {"viewport": {"width": 900, "height": 720}},
    "phone": {"viewport": {"width": 390, "height": 844}, "has_touch": True, "is_mobile": True},
}
_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
    "--disable-gpu",
]

# Where a point on a figure's axes lies within the figure's element.
_PIXELS = """([name, x, y]) => {
    const view = Bokeh.index.roots.find((root) => root.model.name === name);
    return {x: view.frame.x_scale.compute(x), y: view.frame.y_scale.compute(y)};
}"""
# Each element that is wider than its box or the window. Menus and text fields scroll by themselves.
CUT_OFF = """[...document.querySelectorAll("html, body *:not(select, option, optgroup, input)")]
    .filter((each) => each.checkVisibility() && each.clientWidth > 0)
    .filter((each) => each.scrollWidth > each.clientWidth + 1
        || each.getBoundingClientRect().right > document.documentElement.clientWidth + 1)
    .map((each) => each.id || each.textContent.slice(0, 40))"""
_MODEL = "Bokeh.documents.map((each) => each.get_model_by_name(name)).find(Boolean)"


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_OFFLINE)
        yield browser
        browser.close()


class Tab:
    """A browser tab that notes each error and request, and lets none go beyond the address `home`."""

    def __init__(self, browser, home, **options):
        self.page = browser.new_page(**{"viewport": LAPTOP, **options})
        self.page.set_default_timeout(60_000)
        self.errors = []
        self.requests = []
        self.page.on("pageerror", lambda error: self.errors.append(error.stack))
        self.page.on("console", self._note_message)
        self.page.on("request", self.requests.append)
        self.page.route(lambda url: not url.startswith(home), lambda route: route.abort())

    def _note_message(self, message):
        if message.type == "error":
            self.errors.append(message.text)


class Screen:
    """The explorer in a page or in a frame."""

    def __init__(self, frame):
        self.frame = frame
        frame.wait_for_selector("body:not([aria-busy]) #tree")
        self.has_touch = frame.evaluate("matchMedia('(pointer: coarse)').matches")
        self.settle()

    def __getitem__(self, selector):
        return self.frame.locator(selector)

    def settle(self):
        """Waits until what has changed is drawn."""
        self.frame.evaluate(
            "async () => { for (let k = 0; k < 5; k++) await new Promise(requestAnimationFrame); }"
        )

    def text(self, selector):
        return self[selector].inner_text()

    def marks(self, layer):
        """What a layer such as "tree.nodes" draws, as a list per field."""
        self.settle()
        return self.frame.evaluate(f"(name) => ({{...{_MODEL}.data}})", layer)

    def span(self, figure, axis):
        self.settle()
        limits = f"(name) => {{ const range = {_MODEL}.{axis}_range; return [range.start, range.end]; }}"
        return self.frame.evaluate(limits, figure)

    def point(self, figure, x, y):
        self.settle()
        return self.frame.evaluate(_PIXELS, [figure, x, y])

    def height_of(self, track_id):
        labels = self.marks("tree.labels")
        return labels["y"][labels["text"].index(str(track_id))]

    def hover(self, figure, x, y):
        self[f"#{figure}"].hover(position=self.point(figure, x, y))

    def click(self, figure, x, y):
        self[f"#{figure}"].click(position=self.point(figure, x, y))

    def touch(self, figure, x, y):
        """A tap on a phone, and otherwise a click."""
        element = self[f"#{figure}"]
        (element.tap if self.has_touch else element.click)(position=self.point(figure, x, y))

    def drag(self, figure, across, down):
        """By pixels from the middle of the figure, with a finger on a phone."""
        page = self.frame.page
        self[f"#{figure}"].scroll_into_view_if_needed()
        box = self[f"#{figure}"].bounding_box()
        x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        if self.has_touch:
            finger = page.context.new_cdp_session(page)
            for kind, share in [("touchStart", 0), *(("touchMove", k / 5) for k in range(1, 6))]:
                place = {"x": x + share * across, "y": y + share * down}
                finger.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [place]})
            finger.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        else:
            page.mouse.move(x, y)
            page.mouse.down()
            page.mouse.move(x + across, y + down, steps=5)
            page.mouse.up()

    def cut_off(self):
        self.settle()
        return self.frame.evaluate(CUT_OFF)
