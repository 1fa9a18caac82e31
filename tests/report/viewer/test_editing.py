import json

import pytest

CORPUS = """la casa verde ||| the green house
el perro ||| the dog
un gato negro ||| a black cat
hola ||| goodbye
"""
# Least certain first, the lines are 3, 4, 1 and 2.
LINKS = "0-0:0.9 1-2:0.9 2-1:0.9\n0-0:1 1-1:1\n0-0:0.9 1-1:0.5\n0-0:0.6\n"


def press(page, keys):
    for key in keys.split():
        page.keyboard.press(key)


def click_cell(page, source, target, **options):
    """In the gold's matrix, under the labels of the two words."""
    row = page.locator("#matrix .source > div").nth(source).bounding_box()
    column = page.locator("#matrix .target > div").nth(target).bounding_box()
    cells = page.locator(".cells").first
    box = cells.bounding_box()
    x, y = column["x"] + column["width"] / 2, row["y"] + row["height"] / 2
    cells.click(position={"x": x - box["x"], "y": y - box["y"]}, **options)


def export(page):
    with page.expect_download() as download:
        page.get_by_role("button", name="Export gold").click()
    return download.value.path()


def export_rows(page):
    return export(page).read_text().splitlines()[1:]


def import_file(page, path):
    page.set_input_files("#file", path)
    return page.wait_for_selector("#message:not(:empty)").inner_text()


def test_edit_persists_after_reload_and_export_is_scored(view, cli, tmp_path):
    page = view(CORPUS, LINKS)
    assert page.inner_text("#line") == "Line 3"
    click_cell(page, 1, 2)
    click_cell(page, 2, 1)
    click_cell(page, 1, 1)
    click_cell(page, 0, 1, modifiers=["Shift"])
    press(page, "j x")
    page.reload()
    assert page.inner_text("#line") == "Line 4"
    gold = export(page)
    assert gold.read_text().splitlines()[1:] == ["3\t0-0 0?1 1-2 2-1", "4\t"]

    # Lines 1 and 2 do not count. Of the 3 links on lines 3 and 4, one is among the 3 sure ones.
    score = json.loads(cli("aer", gold, tmp_path / "system1", "--json").out)
    assert (score["sentences"], score["links"], score["sure"], score["possible"]) == (2, 3, 3, 4)
    assert score["aer"] == pytest.approx(100 * (1 - 2 / 6))
    assert page.locator("#scores td").all_inner_texts()[:4] == ["100.0", "33.3", "33.3", "66.7"]


def test_keyboard_edits_undoes_and_exports(view):
    page = view(CORPUS, LINKS)
    press(page, ". x ArrowRight Space ArrowDown ArrowLeft p Enter Enter 0 j u")
    assert (page.inner_text("#line"), page.inner_text("#state")) == ("Line 1", "not reviewed")
    press(page, "Control+z Control+Shift+z / p e r r o Escape p r")
    assert (page.inner_text("#line"), page.inner_text("#state")) == ("Line 2", "not reviewed")
    with page.expect_download() as download:
        press(page, "e")
    assert download.value.path().read_text().splitlines()[1:] == ["3\t0-0 1-2 2?1", "4\t0-0"]


def test_tab_leaves_the_editor_and_buttons_keep_their_keys(view):
    page = view(CORPUS, LINKS)
    press(page, "Shift+Tab Enter")
    assert page.inner_text("#line") == "Line 4"
    press(page, "Shift+Tab Shift+Tab Shift+Tab Space")
    assert page.inner_text("#progress") == "0 reviewed"


def test_line_diagram_links_two_clicked_words(view):
    page = view(CORPUS, LINKS, "\n\n2-1\n\n", options=["--lines", "3"])
    words = page.locator(".band").first
    press(page, "2")
    page.get_by_text("Possible", exact=True).click()
    for word in "un", "cat", "a", "gato":
        words.get_by_text(word, exact=True).click()
        if word == "un":
            press(page, "Escape")
    assert export_rows(page) == ["3\t1?0 2-1"]


def test_right_to_left_columns_are_mirrored_for_mouse_and_arrows(view):
    page = view("the train left ||| غادر القطار اليوم\n", "2-0\n")
    for index in "#matrix .target > div", "#lines .target > bdi", "#target > span":
        first, second = (page.locator(index).nth(n).bounding_box()["x"] for n in (0, 1))
        assert first > second
    click_cell(page, 1, 0)
    press(page, "x ArrowLeft s")
    assert export_rows(page) == ["1\t1-1 2-0"]


def test_edits_are_keyed_by_corpus(view):
    first = view(CORPUS, LINKS)
    second = view(CORPUS, "\n\n\n\n", options=["--lines", "1"])
    first.bring_to_front()
    press(first, "Enter")
    second.wait_for_selector("#progress:text-is('1 reviewed')")
    press(second, "s")
    assert export_rows(second) == ["1\t0-0", "3\t0-0 1-1"]
    assert view(CORPUS.replace("dog", "hound"), LINKS).inner_text("#progress") == "0 reviewed"


def test_input_gold_is_fully_exported_and_restored_by_reset(view):
    page = view(CORPUS, LINKS, gold="0-0 1p2\n\n0-0\n", options=["--lines", "3"])
    press(page, "p")
    assert export_rows(page) == ["1\t0-0 1?2", "2\t", "3\t0?0"]
    press(page, "r")
    assert export_rows(page)[2] == "3\t0-0"


def test_export_round_trips_by_import_or_as_gold(view):
    page = view(CORPUS, LINKS)
    press(page, "p j 0")
    gold = export(page)
    press(page, "?")
    page.get_by_role("button", name="Discard all edits").click()
    assert export_rows(view(CORPUS, LINKS, gold=gold.read_text())) == ["3\t0?0 1-1", "4\t"]
    page.reload()
    assert page.inner_text("#progress") == "0 reviewed"
    assert import_file(page, gold).startswith("Imported 2 pairs")
    assert export(page).read_text() == gold.read_text()


def test_invalid_import_changes_nothing(view, write):
    page = view(CORPUS, LINKS)
    press(page, "Enter")
    good = export(page).read_text() + "1\t0-0\n"
    for text, cause in [
        ("0-0 1-1\n", "view --gold"),
        (good.replace("version=1", "version=12"), "not of version 1"),
        (good.replace("corpus=", "corpus=0"), "another corpus"),
        (good + "2\t0-2\n", "line 4: a link lies outside pair 2"),
        (good + "5\t0-0\n", "line 4: there is no pair “5”"),
        (good + "2\t0=0\n", "line 4: “0=0” is no link"),
        (good + "1\n", "line 4: pair 1 comes twice"),
    ]:
        press(page, "Escape")
        assert cause in import_file(page, write("faulty", text))
        assert page.inner_text("#progress") == "1 reviewed"


def test_missing_local_storage_warns_and_still_exports(view):
    blocked = "Object.defineProperty(window, 'localStorage', { get() { throw new Error(); } })"
    page = view(CORPUS, LINKS, before=blocked)
    assert not page.is_visible("#unsaved")
    press(page, "x")
    assert page.is_visible("#unsaved")
    assert export_rows(page) == ["3\t1-1"]


def test_last_cell_of_1000_token_pair_is_editable(view):
    words = " ".join(f"w{n}" for n in range(1000))
    page = view(f"{words} ||| {words}\n", "0-0 999-999\n")
    press(page, ",")
    box = page.locator(".cursor").first.bounding_box()
    page.mouse.click(box["x"] - box["width"] / 2, box["y"] + box["height"] / 2)
    assert export_rows(page) == ["1\t0-0 999-998 999-999"]


@pytest.mark.parametrize("control", ["#search", "#list"])
def test_repeated_enter_outside_the_editor_accepts_no_pair(view, control):
    page = view(CORPUS, LINKS)
    page.fill("#search", "the")
    page.focus(control)
    press(page, "Enter Enter Enter")
    assert page.inner_text("#progress") == "0 reviewed"
    press(page, "Escape Enter")
    assert page.inner_text("#progress") == "1 reviewed"


def test_enter_in_the_search_box_cycles_through_matches(view):
    page = view(CORPUS, LINKS)
    page.fill("#search", "the")
    for expected in "Line 1", "Line 2", "Line 1":
        press(page, "Enter")
        assert page.inner_text("#line") == expected


def test_stored_edits_that_override_gold_are_counted_filtered_and_discarded(view):
    # Line 3 gets other links than its gold, and lines 4 and 1 get the same links.
    press(view(CORPUS, LINKS), "p j Enter 0")
    gold = "\n\n0-0\n0-0\n"
    partial = view(CORPUS, LINKS, gold=gold, options=["--lines", "1"])
    assert "1 pair (1 not on this page)" in partial.inner_text("#overrides")
    page = view(CORPUS, LINKS, gold=gold)
    assert page.inner_text("#edited") == "3 edited here, 1 overriding given gold"
    page.select_option("#filter", "edited")
    assert page.locator("#list .about b").all_inner_texts() == ["#3", "#4", "#1"]
    page.get_by_role("button", name="List them").click()
    assert page.locator("#list .about b").all_inner_texts() == ["#3"]
    assert page.inner_text("#state") == "✎ overrides given gold"
    page.get_by_role("button", name="Restore given gold").click()
    assert not page.is_visible("#overrides")
    assert export_rows(page) == ["1\t", "2\t", "3\t0-0", "4\t0-0"]


def test_version_1_edits_in_local_storage_are_loaded(view):
    digest = view(CORPUS, LINKS).evaluate("JSON.parse(facts.textContent).digest")
    script = f"localStorage.setItem('mosesplugin-gold:1:{digest}:2', '0?1 1-0')"
    assert export_rows(view(CORPUS, LINKS, before=script)) == ["2\t0?1 1-0"]
