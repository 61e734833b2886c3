"""pgAdmin 4, driven in headless Chromium. Screenshots go to `target/screenshots`."""

import json
import subprocess
import time
from itertools import pairwise
from pathlib import Path
from urllib.request import urlopen

import pytest
from conftest import furnish
from selenium import webdriver
from selenium.common.exceptions import WebDriverException
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import WebDriverWait
from servers import Server

HOME = Path(".venv/pgadmin").resolve()


class PgAdmin(Server):
    def __init__(self, target):
        super().__init__()
        self.target, self.url = target, f"http://127.0.0.1:{self.port}"

    def command(self):
        package = next(HOME.glob("lib/*/site-packages/pgadmin4"))
        settings = {
            "SERVER_MODE": False,
            "DATA_DIR": str(self.data),
            "DEFAULT_SERVER_PORT": self.port,
            "MASTER_PASSWORD_REQUIRED": False,
            "USE_OS_SECRET_STORAGE": False,
            "UPGRADE_CHECK_ENABLED": False,
            "SHOW_GRAVATAR_IMAGE": False,
        }
        (package / "config_local.py").write_text("".join(f"{name} = {value!r}\n" for name, value in settings.items()))
        server = {"Name": "Hyrax", "Group": "Servers", "Host": "127.0.0.1", "Port": self.target.port}
        server |= {"MaintenanceDB": "postgres", "Username": "postgres", "PassFile": "/dev/null"}
        (self.folder / "servers.json").write_text(json.dumps({"Servers": {"1": server}}))
        for step in (["setup-db"], ["load-servers", self.folder / "servers.json"]):
            subprocess.run([HOME / "bin/python", package / "setup.py", *step], check=True, capture_output=True)
        return [str(HOME / "bin/pgadmin4")]

    def connect(self):
        time.sleep(0.5)
        return urlopen(f"{self.url}/misc/ping")


class Browser(webdriver.Chrome):
    def __init__(self):
        options = webdriver.ChromeOptions()
        for flag in ["headless=new", "no-sandbox", "window-size=1500,1300", "disable-background-networking"]:
            options.add_argument(f"--{flag}")
        super().__init__(options, webdriver.ChromeService("/usr/bin/chromedriver"))

    def until(self, condition):
        return WebDriverWait(self, 30, ignored_exceptions=[WebDriverException]).until(lambda _: condition())

    def find(self, path):
        return self.until(lambda: next((e for e in self.find_elements(By.XPATH, path) if e.is_displayed()), None))

    def click(self, path):
        self.until(lambda: self.find(path).click() or True)

    def node(self, name):
        return f"(//span[@class='file-name'][starts-with(concat(normalize-space(), ' '), '{name} ')])[last()]"

    def expand(self, *path):
        """A lone child opens by itself, and the first click on a server only connects."""
        for name, child in pairwise(path):
            self.find(self.node(name))
            for _ in range(5):
                time.sleep(2)
                if self.find_elements(By.XPATH, self.node(child)):
                    break
                self.click(f"{self.node(name)}/ancestor::div[contains(@class, 'file-entry')]/i")
        self.find(self.node(path[-1]))

    def open_tool(self, node, label):
        self.switch_to.default_content()
        self.click(self.node(node))
        time.sleep(1)
        self.click(f"//button[@data-label='{label}' or @aria-label='{label}']")
        time.sleep(2)
        self.switch_to.frame(self.find("(//iframe)[last()]"))

    def keys(self, *keys):
        ActionChains(self).key_down(Keys.CONTROL).send_keys("a").key_up(Keys.CONTROL).send_keys(*keys).perform()

    def shoot(self, name):
        Path("target/screenshots").mkdir(parents=True, exist_ok=True)
        self.save_screenshot(f"target/screenshots/{name}.png")


def work(browser, database):
    browser.expand(
        "Servers", "Hyrax", "Databases", "postgres", "Schemas", "public", "Tables", "things", "Columns", "label"
    )
    browser.shoot("tree")

    browser.open_tool("things", "All Rows")
    ActionChains(browser).double_click(browser.find("//div[@role='gridcell'][normalize-space()='before']")).perform()
    browser.click("//textarea[.='before']")
    browser.keys("after")
    browser.click("//button[normalize-space()='OK']")
    browser.click("//button[@data-label='Save Data Changes']")
    browser.until(lambda: database.must("SELECT label FROM things").rows == [["after"]])
    browser.shoot("edit")

    browser.open_tool("postgres", "Query Tool")
    browser.find("//*[contains(text(), 'postgres@Hyrax')]")
    browser.click("//button[@data-label='Execute options']")
    browser.click("//li[normalize-space()='Auto commit?']")
    ActionChains(browser).send_keys(Keys.ESCAPE).perform()
    browser.click("//div[@class='cm-content']")
    browser.keys("CREATE TABLE made AS SELECT 1 AS n", Keys.F5)
    browser.find("//*[contains(text(), 'Query returned successfully')]")
    assert database.must("SELECT to_regclass('made')").rows == [[None]]
    browser.click("//button[@data-label='Commit']")
    browser.until(lambda: database.query("TABLE made").rows == [["1"]])


@pytest.mark.slow
def test_pgadmin(hyrax):
    database = furnish(hyrax).connect()
    database.must("DROP TABLE things CASCADE; CREATE TABLE things (id int PRIMARY KEY, label text)")
    database.must("INSERT INTO things VALUES (1, 'before')")
    with PgAdmin(hyrax) as pgadmin, Browser() as browser:
        browser.get(pgadmin.url)
        try:
            work(browser, database)
        finally:
            browser.shoot("end")
            log = (pgadmin.folder / "log").read_text()
            print(log)
        assert "Failed to execute query" not in log
