"""Headless Chromium, and a report that is open in it."""

import base64
import json
import os
import shutil

from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

FLAGS = [
    *["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--window-size=1280,900"],
    *["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-dev-shm-usage"],
]
# Clicks a button, and answers with the name and the content of the file that the page then offers.
_CATCH_DOWNLOAD = """
const [selector, done] = arguments;
const makeUrl = URL.createObjectURL;
let blob;
URL.createObjectURL = (made) => ((URL.createObjectURL = makeUrl), makeUrl((blob = made)));
HTMLAnchorElement.prototype.click = function () {
  delete HTMLAnchorElement.prototype.click;
  const reader = new FileReader();
  reader.onload = () => done([this.download, reader.result.split("base64,")[1]]);
  reader.readAsDataURL(blob);
};
document.querySelector(selector).click();
"""


def has_chromium():
    return bool(shutil.which("chromium") and shutil.which("chromedriver"))


def start_chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    # Chromium refuses to start as root with its sandbox on.
    for flag in FLAGS + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(flag)
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


class Page:
    def __init__(self, browser):
        self.browser = browser

    def open(self, path, width=1280):
        screen = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": width < 500}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        self.path = path
        self.browser.get(path.as_uri())

    def find(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def each(self, selector, expression="node.textContent"):
        script = f"return [...document.querySelectorAll(arguments[0])].map((node) => {expression})"
        return self.browser.execute_script(script, selector)

    def text(self, selector):
        return self.each(selector, "node.innerText")[0]

    def choose(self, selector, text):
        """Pick the last option that starts with this text."""
        options = self.each(f"{selector} option")
        index = max(i for i, option in enumerate(options) if option.startswith(text))
        self.each(selector, f"(node.selectedIndex = {index}, node.dispatchEvent(new Event('change')))")

    def chosen(self, selector):
        return Select(self.find(selector)).first_selected_option.text

    def names(self):
        return self.each("#area-table tbody th span")

    def tip(self, selector):
        self.each(selector, "node.dispatchEvent(new PointerEvent('pointermove', {bubbles: true}))")
        return self.each("#tooltip")[0]

    def download(self, selector, kind):
        name, content = self.browser.execute_async_script(_CATCH_DOWNLOAD, f"{selector} [data-format={kind}]")
        return name, base64.b64decode(content)

    def pdf(self):
        return base64.b64decode(self.browser.execute_cdp_cmd("Page.printToPDF", {"preferCSSPageSize": True})["data"])

    def requests(self):
        events = [json.loads(entry["message"])["message"] for entry in self.browser.get_log("performance")]
        sent = [event["params"] for event in events if event["method"] == "Network.requestWillBeSent"]
        return [request["request"]["url"] for request in sent if request["documentURL"].startswith("file:")]
