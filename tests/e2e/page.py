"""The status page in Chromium."""
import os

from selenium import webdriver
from selenium.webdriver.chrome.service import Service

from harness import until


def chromium(profile):
    options = webdriver.ChromeOptions()
    for flag in (
        "--headless=new",
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
        "--no-proxy-server",
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1",
        f"--user-data-dir={profile}",
    ):
        options.add_argument(flag)
    return webdriver.Chrome(service=Service("/usr/bin/chromedriver"), options=options)


class Page:
    def __init__(self, browser):
        self.browser, self.run = browser, browser.execute_script

    def open(self, running):
        """Returns once the daemon's first answer is shown."""
        self.browser.get(running.url)
        until(lambda: self.texts("#equation")[0])

    def emulate(self, width=1280, scheme="light", height=900):
        screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        self.browser.execute_cdp_cmd(
            "Emulation.setEmulatedMedia", {"features": [{"name": "prefers-color-scheme", "value": scheme}]}
        )

    def each(self, selector, expression):
        return self.run(f"return [...document.querySelectorAll(arguments[0])].map(e => {expression})", selector)

    def texts(self, selector):
        return self.each(selector, "e.textContent")

    def rows(self, table):
        """The other cells of each row, by its first."""
        rows = self.each(f"{table} tbody tr", "[...e.cells].map(cell => cell.textContent)")
        return {first: rest for first, *rest in rows}

    def verdict(self):
        return self.each("#verdict", "[e.className, e.textContent]")[0]

    def says(self, level, *phrases):
        """Waits for a verdict of this level that has all the phrases, and returns its text."""
        seen = []

        def matches():
            seen[:] = self.verdict()
            return seen[0] == level and all(phrase in seen[1] for phrase in phrases)

        try:
            until(matches, 15)
        except AssertionError:
            raise AssertionError(f"the verdict is {seen}") from None
        return seen[1]

    def refresh(self):
        """Waits until the page shows the daemon's next answer."""
        before = self.texts("#equation")
        until(lambda: self.texts("#equation") != before)
