"""The console in Chromium, against the real services."""

import csv
import os
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.gateway import wards
from tests.harness import PLAIN, eventually

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def url(cluster):
    with wards.console(APEX_HOME=cluster.home.path) as found:
        yield found


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=os.environ["APEX_CHROMIUM"])


@pytest.fixture
def page(browser, url):
    """No test may cause a script error, break the page's policy or load from elsewhere."""
    faults = []
    with browser.new_context(viewport={"width": 1200, "height": 800}) as context:
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "Failed to load" in line.text or faults.append(line.text))
        page.on("request", lambda sent: sent.url.startswith(url) or faults.append(sent.url))
        page.goto(url)
        yield page
        assert context.cookies() == []
    assert faults == []


@pytest.fixture
def analyst(cluster, request):
    """An analyst with a dataset of their own, on which a repeated query is charged again."""
    dataset = wards.publish(cluster, budget=PLAIN)
    token = cluster.analyst(f"ann {dataset}", dataset, getattr(request, "param", 1))
    with cluster.client(token) as client:
        yield SimpleNamespace(dataset=dataset, token=token, history=lambda: client.history(dataset))


def sign_in(page, token):
    page.get_by_label("Your token").fill(token)
    page.keyboard.press("Enter")


def priced(page, text=""):
    expect(page.locator("#query")).to_have_value(re.compile(f"^(?=.).*{re.escape(text)}"))
    expect(page.locator("#ask")).to_have_attribute("aria-disabled", "false")
    return page.locator("#query").input_value()


def write(page, query):
    priced(page)
    page.get_by_label("Or write it").fill(query)
    priced(page)


def ask(page, query=None):
    write(page, query) if query else priced(page)
    page.get_by_role("button", name="Ask", exact=True).click()


def column(page, at, within="#outcome"):
    return page.locator(f"{within} tbody tr > :nth-child({at})")


def test_signing_in_and_out(page, analyst):
    sign_in(page, "apex_wrong")
    expect(page.get_by_role("alert")).to_contain_text("missing, wrong or revoked")
    sign_in(page, analyst.token)
    expect(page.locator("#budget")).to_contain_text("100% of the budget is left")
    expect(page.get_by_label("Dataset").locator("option")).to_have_text([analyst.dataset])
    expect(column(page, 1, "#schema")).to_have_text(["age", "ward", '"bed days"'])
    expect(page.get_by_role("link")).to_have_text(["Ask", "History"])

    page.reload()
    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_label("Your token")).to_be_visible()
    assert page.evaluate("sessionStorage.length + localStorage.length") == 0


def test_the_form_is_priced_as_the_slider_moves_and_then_answered(page, analyst, client):
    sign_in(page, analyst.token)
    priced(page)
    page.get_by_label("For each").select_option("age")
    page.get_by_role("button", name="Only some rows").click()
    page.get_by_label("Column").select_option("ward")
    page.get_by_label("Value").select_option(wards.DOLLARS)
    first = priced(page, "it''s' GROUP BY 1")
    expect(page.locator("#price strong")).to_have_text(re.compile(r"Costs (2|1\.\d)% of what"))

    page.get_by_role("slider").press("End")
    exact = priced(page)
    error = float(exact.split()[-1])
    assert error < float(first.split()[-1]) / 10
    price = client.advise(exact, errors=[error]).prices[0].quote.epsilon_upper
    expect(page.locator("#within")).to_have_text(f"within ±{error:g} rows")
    expect(page.locator("#price")).to_contain_text(f"Costs {price:.0%} of what is left")
    assert analyst.history() == []

    ask(page)
    expect(column(page, 1).first).to_have_text("0 ≤ age < 10")
    (entry,) = analyst.history()
    assert (entry.query, entry.epsilon) == (exact, price)
    expect(column(page, 3)).to_have_text([f"{each.value:,}" for each in entry.bins])
    expect(page.locator("#outcome .whisker")).to_have_count(10)
    expect(page.locator("#budget")).to_contain_text(f"{1 - price:.0%} of the budget is left")


def test_a_wrong_query_is_explained_and_a_denial_offers_what_fits(page, analyst):
    sign_in(page, analyst.token)
    priced(page)
    page.get_by_label("Or write it").fill(f"SELECT MEDIAN(aeg) FROM {analyst.dataset} ERROR 9")
    expect(page.locator("#query-problem")).to_contain_text("Did you mean 'age'?")
    expect(page.locator("#ask")).to_be_disabled()

    page.get_by_label("Or write it").fill(wards.by_ward(analyst.dataset, "ERROR 1"))
    expect(page.locator("#price")).to_contain_text("Costs more than is left")
    ask(page)
    expect(page.locator("#outcome")).to_contain_text("Nothing was charged.")
    page.get_by_role("button", name="Change it to").click()
    expect(page.locator("#price")).to_contain_text("% of what is left")
    ask(page)
    expect(column(page, 1)).to_have_count(5)

    page.get_by_role("link", name="History").click()
    expect(column(page, 3, "#entries")).to_have_text(["Answered", "Denied"])
    page.get_by_role("button", name="Show").click()
    expect(column(page, 3, "#stored")).to_have_text(column(page, 3).all_text_contents())
    assert [entry.state for entry in analyst.history()] == ["denied", "settled"]


def test_several_aggregates_under_spend(page, analyst):
    sign_in(page, analyst.token)
    page.get_by_role("button", name="average and spread").click()
    priced(page, "GROUP BY ward SPEND 0.02")
    expect(page.locator("#price")).to_contain_text("COUNT(*) is within ±")
    page.get_by_role("slider").press("End")
    expect(page.locator("#within")).to_have_text("SPEND 0.2")
    expect(page.locator("#price")).to_contain_text("20% of what is left")
    page.get_by_label("Show").select_option("average age")
    priced(page, "AVG(age) FROM " + analyst.dataset + " GROUP BY ward SPEND 0.2")

    items = "ward, NULL AS nothing, COUNT(*) AS n, AVG(age) AS n"
    ask(page, f"SELECT {items} FROM {analyst.dataset} GROUP BY ward SPEND 50%")
    expect(page.locator("#outcome thead th")).to_have_text(["ward", "nothing", "n", "n"])
    expect(column(page, 2).locator(".null")).to_have_text(["NULL"] * 5)
    (entry,) = analyst.history()
    counts = zip(entry.rows, entry.intervals, strict=True)
    expect(column(page, 3)).to_have_text([f"{x[2]}{y[2][0]} and {y[2][1]}" for x, y in counts])
    expect(page.locator("#outcome")).to_contain_text("not sampling error")
    with page.expect_download() as download:
        page.get_by_role("button", name="With intervals").click()
    header = download.value.path().read_text(encoding="utf-8-sig").splitlines()[0]
    assert header == "ward,nothing,n,n_low,n_high,n,n_low_,n_high_"

    ask(page, wards.by_ward(analyst.dataset, "ERROR 100 SPEND 0.001"))
    expect(page.locator("#outcome h2")).to_have_text("It could cost more than its SPEND")
    page.get_by_role("link", name="History").click()
    page.get_by_role("button", name="Show").click()
    expect(page.locator("#stored thead th")).to_have_text(["ward", "nothing", "n", "n"])


def test_no_click_or_retry_pays_twice(page, analyst):
    def lose_the_reply(route):
        route.fetch()
        route.abort()

    sign_in(page, analyst.token)
    write(page, wards.by_ward(analyst.dataset, "ERROR 100"))
    page.locator("#ask").dblclick()
    expect(page.locator("#price")).to_contain_text("you have asked this already")
    ask(page)
    expect(page.locator("#outcome")).to_contain_text("Seeing it again is free.")
    assert len(analyst.history()) == 1

    page.route("**/api/ask", lose_the_reply, times=1)
    ask(page, wards.by_ward(analyst.dataset, "ERROR 90"))
    expect(page.locator("#outcome")).to_contain_text("No answer came")
    ask(page)
    expect(page.locator("#outcome")).to_contain_text("±90")
    assert len(analyst.history()) == 2


@pytest.mark.parametrize("analyst", [1000], indirect=True)
def test_labels_stay_text_in_the_page_the_download_and_a_notebook(page, analyst, client):
    sign_in(page, analyst.token)
    ask(page, wards.by_ward(analyst.dataset))
    expect(column(page, 1)).to_have_text(wards.SHOWN)
    expect(page.locator("#schema")).to_contain_text(wards.SCRIPT)
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    with download.value.path().open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    inert = ["'=1+1" if ward == wards.FORMULA else ward for ward in wards.SHOWN]
    assert header == ["ward", "COUNT(*)"]
    assert rows == [[ward, str(n)] for ward, n in zip(inert, wards.COUNTS, strict=True)]

    hostile = wards.SCRIPT.replace("'", "''")
    bins = f"HISTOGRAM(age, 0.5), TRUE AS '{hostile}'"
    ask(page, f"BIN {analyst.dataset} ON COUNT(*) WHERE W = {{{bins}}} ERROR 9")
    expect(page.locator("#outcome svg title").last).to_contain_text(wards.SCRIPT)
    page.get_by_role("link", name="History").click()
    expect(column(page, 2, "#entries").first).to_contain_text(hostile)
    assert (page.title(), page.locator("main script, main img[onerror]").count()) == ("apexdp", 0)

    notebook = page.context.new_page()  # this page has no content security policy
    notebook.set_content(client.ask(wards.by_ward(analyst.dataset))._repr_html_())
    expect(notebook.locator("tbody th")).to_have_text(wards.SHOWN)
    assert (notebook.title(), notebook.locator("script, img").count()) == ("", 0)


def test_the_keyboard_is_enough_on_a_narrow_screen(page, analyst):
    def tab_to(target):
        for _ in range(30):
            page.keyboard.press("Tab")
            if target.evaluate("node => node === document.activeElement"):
                return
        pytest.fail(f"Tab never reaches {target}")

    def overflow():
        return page.evaluate("document.documentElement.scrollWidth - innerWidth")

    page.set_viewport_size({"width": 320, "height": 600})
    expect(page.get_by_label("Your token")).to_be_focused()
    page.keyboard.insert_text(analyst.token)
    page.keyboard.press("Enter")
    tab_to(page.get_by_role("button", name="each ward"))
    page.keyboard.press("Enter")
    before = priced(page, "GROUP BY ward")
    expect(page.locator("#ask")).to_be_focused()
    page.keyboard.press("Shift+Tab")
    page.keyboard.press("ArrowRight")
    assert priced(page) != before
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator("#outcome")).to_be_focused()
    expect(column(page, 1).first).to_be_in_viewport()
    assert overflow() <= 0

    tab_to(page.get_by_role("link", name="History"))
    page.keyboard.press("Enter")
    expect(column(page, 3, "#entries")).to_have_text(["Answered"])
    assert overflow() <= 0


# With its spacing, the second font is about twice as wide as the first.
FONTS = {
    "default": "",
    "wide": "* { font-family: monospace !important; letter-spacing: 0.5em !important; }",
}
WIDTHS = (320, 480, 620, 900, 1200)  # the layout changes at 620 and 900
# Lists the page if it is too wide, and each box whose content overflows instead of scrolling.
STICKING_OUT = """() => {
    const found = [], page = document.documentElement;
    if (page.scrollWidth > page.clientWidth) found.push(`the page: ${page.scrollWidth}`);
    for (const box of document.querySelectorAll("header, nav a, .card, .card :not(svg, svg *)")) {
        const spills = getComputedStyle(box).overflowX === "visible";
        if (spills && box.clientWidth && box.scrollWidth > box.clientWidth + 2)
            found.push(`${box.localName}: ${box.textContent.trim().slice(0, 40)}`);
    }
    return found;
}"""


@pytest.mark.parametrize("font", FONTS)
def test_every_view_fits_the_screen_in_any_font(page, cluster, font):
    def check(view):
        for width in WIDTHS:
            page.set_viewport_size({"width": width, "height": 600})
            faults.extend((view, width, each) for each in page.evaluate(STICKING_OUT))

    def answered(query, shown):
        ask(page, query)
        expect(page.locator("#outcome")).to_contain_text(shown)

    faults = []
    columns = wards.COLUMNS | {"pay": 'type = "integer", min = 0, max = 1000000000'}
    rows = [[*row, 987_654_321] for row in wards.ROWS]
    dataset = cluster.publish(columns, rows, name=f"admissions_of_all_wards_in_{font}", epsilon=9)
    cluster.analyst(f"analyst_of_the_eastern_wards_{font}", dataset, 0.123)
    page.evaluate(
        """(rules) => {
            document.adoptedStyleSheets = [new CSSStyleSheet()];
            document.adoptedStyleSheets[0].replaceSync(rules);
        }""",
        FONTS[font],
    )
    sign_in(page, "apex_wrong")
    expect(page.get_by_role("alert")).to_be_visible()
    check("sign-in")

    sign_in(page, cluster.token())
    page.get_by_label("Dataset").select_option(dataset)
    priced(page, dataset)
    expect(page.locator("#starters")).to_be_visible()
    page.get_by_label("For each").select_option("age")
    page.get_by_role("button", name="Only some rows").click()
    priced(page, "GROUP BY")
    check("form")
    answered(wards.by_ward(dataset, "ERROR 100"), "±100")
    check("counts")
    answered(f"SELECT ward, SUM(pay) FROM {dataset} GROUP BY ward ERROR 2e10", "SUM(pay)")
    check("sums")
    answered(f"SELECT SUM(pay) FROM {dataset} ERROR 1e10", "all rows")
    check("one number")
    answered(wards.by_ward(dataset, "HAVING COUNT(*) > 250 ERROR 20"), "HAVING")
    check("chosen groups")
    answered(f"BIN {dataset} ON COUNT(*) WHERE W = {{HISTOGRAM(age, 2)}} ERROR 30", "HISTOGRAM")
    page.get_by_text("Show the figures").click()
    check("columns")
    several = f"COUNT(*), SUM(pay), AVG(age) FROM {dataset}"
    answered(f"SELECT {several} SPEND 0.1", "AVG(age)")
    check("several numbers")
    answered(f"SELECT ward, {several} GROUP BY ward SPEND 0.1", "plain")
    check("several columns")
    answered(wards.by_ward(dataset), "Not enough budget")
    check("denial")

    page.get_by_role("link", name="History").click()
    page.get_by_role("button", name="Show").last.click()
    expect(page.locator("#stored")).to_be_visible()
    check("history")

    page.get_by_role("link", name="Spending").click()
    expect(page.locator("#timeline svg")).to_be_visible()
    page.get_by_label("Name").fill(f"bo {font}")
    page.get_by_label("Allowance").fill("0.25")
    page.keyboard.press("Enter")
    expect(page.get_by_label("shown only once")).to_be_visible()
    check("spending")
    assert faults == []


def test_the_owner_sees_spending_and_manages_analysts(page, analyst, cluster, client):
    with cluster.client(analyst.token) as ann:
        spent = [ann.ask(wards.by_ward(analyst.dataset, f"ERROR {x}")) for x in (50, 20)][-1].budget
    sign_in(page, cluster.token())
    page.get_by_label("Dataset").select_option(analyst.dataset)
    page.get_by_role("link", name="History").click()
    page.get_by_role("button", name="Show").first.click()
    expect(page.locator("#stored")).to_contain_text("±20")
    assert len(client.history(analyst.dataset)) == 2

    page.get_by_role("link", name="Spending").click()
    expect(column(page, 2, "#analysts")).to_have_text([f"{spent.spent:.3g} of 1"])
    assert page.locator("#timeline .line").get_attribute("d").count("V") == 2

    page.get_by_label("Name").fill("bo")
    page.get_by_label("Allowance").fill("plenty")
    page.keyboard.press("Enter")
    expect(page.locator("#problem")).to_contain_text("not 'plenty'")
    page.get_by_label("Allowance").fill("0.25")
    page.keyboard.press("Enter")
    token = page.get_by_label("shown only once").input_value()
    other = page.context.new_page()
    other.goto(page.url)
    sign_in(other, token)
    expect(other.locator("#budget")).to_contain_text("ε = 0.25 of 0.25")
    expect(other.locator("#view-spending")).to_be_hidden()
    priced(other)

    page.once("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="Revoke bo").click()
    expect(column(page, 4, "#analysts")).to_have_text(["Revoke", "Revoked"])
    other.get_by_role("link", name="History").click()
    expect(other.get_by_label("Your token")).to_be_visible()


class OtherSite(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response_only(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()


@pytest.fixture
def other_site():
    with ThreadingHTTPServer(("127.0.0.1", 0), OtherSite) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_another_site_can_neither_ask_nor_frame_the_console(page, url, analyst, other_site):
    sign_in(page, analyst.token)
    priced(page)
    other, refusals = page.context.new_page(), []
    other.on("console", lambda line: refusals.append(line.text))
    other.goto(other_site)
    outcomes = other.evaluate(
        """async ([url, token, query]) => {
            document.body.append(Object.assign(document.createElement("iframe"), { src: url }));
            const sent = { method: "POST", body: JSON.stringify({ query, request_id: "other" }) };
            const ways = [
                { mode: "no-cors", credentials: "include" },
                { headers: { Authorization: `Bearer ${token}` } },
            ].map((way) => fetch(`${url}/api/ask`, { ...sent, ...way }));
            return (await Promise.allSettled(ways)).map((each) => each.status);
        }""",
        [url, analyst.token, wards.by_ward(analyst.dataset, "ERROR 100")],
    )
    assert outcomes == ["rejected", "rejected"]
    eventually(lambda: other.evaluate("1") and any("frame-ancestors" in x for x in refusals))
    assert analyst.history() == []
