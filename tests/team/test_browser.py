"""A whole study in Chromium, with the mishaps of a real sitting."""

import os
import shutil

import pytest
from made_up_team import LOG, MARKUP

import mwptd_jax as mw

pytestmark = pytest.mark.slow
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture
def browser():
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        stop = pytest.fail if os.environ.get("MWPTD_REQUIRE_SHARED") else pytest.skip
        stop("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE)


def shown(page, after=""):
    """The id of the row on the screen, once there is one and it is not `after`."""
    row = f'body:not([aria-busy="true"]) #row[data-id]:not([data-id=""]):not([data-id="{after}"])'
    return page.wait_for_selector(row, timeout=90_000).get_attribute("data-id")


def test_two_people_label_a_study_in_one_sitting(browser, serve):
    server = serve("--people", "ana,bo", "--twice", "0.2", path="new.mwptd")
    study, problems = mw.Study.load("new.mwptd"), []
    desktop = browser.new_context()
    phone = browser.new_context(viewport={"width": 360, "height": 640}, has_touch=True)
    ana, bo, owner = desktop.new_page(), phone.new_page(), desktop.new_page()
    for page, person in [(ana, "ana"), (bo, "bo")]:
        page.on("pageerror", problems.append)
        page.on("request", lambda sent: "127.0.0.1" in sent.url or problems.append(sent.url))
        page.goto(server.links[person])

    # Users' text stays text, and a phone shows it all without scrolling sideways.
    first = shown(ana)
    assert ana.inner_text("h1") == "Is it <i>right</i>?" and MARKUP in ana.inner_text("#row")
    assert ana.title() == "Label" and "judge" not in ana.inner_text("body")
    shown(bo)
    assert bo.evaluate("document.documentElement.scrollWidth") <= 360

    # A note outlasts a reload, and a slip is undone.
    ana.keyboard.press("/")
    ana.keyboard.type("p and f are only letters here")
    ana.reload()
    assert shown(ana) == first
    ana.keyboard.press("f" if LOG.ok[first] == "pass" else "p")
    shown(ana, first)
    ana.keyboard.press("Backspace")
    ana.wait_for_selector(f'#row[data-id="{first}"]')
    shown(ana)

    # The answer arrives, but its reply is lost.
    ana.route("**/answer", lambda route: (route.fetch(), route.abort()), times=1)
    ana.keyboard.press(LOG.ok[first][0])
    second = shown(ana, first)
    assert study.answers().undone.tolist() == [True, False]
    assert study.answers().note[1] == "p and f are only letters here"

    # The server is killed. The page keeps the answer, and stays on its row until that is saved.
    server.kill()
    ana.keyboard.press(LOG.ok[second][0])
    ana.get_by_text("not saved yet").wait_for()
    assert ana.get_attribute("#row", "data-id") == second
    server = serve(path="new.mwptd", port=server.port)
    shown(ana, second)
    assert study.answers().id.tolist() == [first, first, second]

    # A double click answers one row, and not the next as well.
    own = shown(bo)
    bo.get_by_role("button", name=LOG.ok[own], exact=True).dblclick(delay=40)
    shown(bo, own)
    assert study.answers().query("person == 'bo'").id.tolist() == [own]

    # Ana goes by keys, and Bo by buttons. He gets wrong the first row that she has answered too.
    disputed = None
    while (view := server.ask("(owner)"))["stage"] != "done" or any(
        person["left"] for person in view["people"]
    ):
        for page, person in zip((ana, bo), view["people"], strict=True):
            for _ in range(person["left"]):
                word = LOG.ok[unit := shown(page)]
                if page is ana:
                    page.keyboard.press(word[0])
                else:
                    if disputed is None and unit in study.answers().id.tolist():
                        disputed, word = unit, {"pass": "fail", "fail": "pass"}[word]
                    page.get_by_role("button", name=word, exact=True).click()
                page.wait_for_selector(f'#row:not([data-id="{unit}"])')
        ana.wait_for_timeout(200)
    ana.get_by_text("All done").wait_for()

    owner.goto(server.links["(owner)"])
    case = owner.locator(f'article[data-id="{disputed}"]')
    case.get_by_role("button", name=LOG.ok[disputed], exact=True).click()
    owner.get_by_text("Nothing to settle").wait_for()
    owner.get_by_text("The full report").wait_for(timeout=90_000)

    labels = study.export().ok.dropna()
    assert len(labels) == 40 and (labels == (LOG.ok[labels.index] == "pass")).all()
    assert f"{study.fit().params['ok']:.2f} (" in owner.inner_text("#result")
    answers = study.answers().query("kind == 'label' and not undone")
    assert len(answers) == 48 and not answers.duplicated(["id", "person"]).any()
    report = server.fetch(server.links["(owner)"] + "report")[1]
    for phrase in (
        "Labels were given by 2 labellers",
        "blind to the proxy: the rows that they were given left out judge, judge_reason and second",
        "On 8 rows labelled by more than one person, answers on ok agreed 88% of the time",
        "1 disagreement was settled",
    ):
        assert phrase in report.partition("Methods, for specialists")[2]
    assert not problems
