import pytest

CORPUS = """京都 府 の 寺 ||| temples of Kyoto Prefecture
東京 ( 都 ) ||| Tokyo ( metropolis )
寺 ||| a temple
"""
FIRST = "0-2:0.90 1-3:0.45 3-0:1\n0-0 1-1 2-2 3-3\n0-1\n"
SECOND = "0-2 2-1 3-0\n1-1 0-0 2-2 3-3 0-0\n0-0\n"


def get_listed_lines(page):
    return page.locator("#list .about b").all_inner_texts()


def test_list_applies_order_filter_and_search(view):
    page = view(CORPUS, FIRST, SECOND, gold="0-0 1-1\n0-0\n")
    assert get_listed_lines(page) == ["#3", "#1", "#2"]
    page.select_option("#order", "errors")
    assert get_listed_lines(page) == ["#1", "#2", "#3"]
    for choice, lines in ("differ", ["#1", "#3"]), ("open", ["#3"]), ("reviewed", ["#1", "#2"]):
        page.select_option("#filter", choice)
        assert get_listed_lines(page) == lines
    page.select_option("#filter", "all")
    for query, lines in [
        ("TEMPLE", ["#1", "#3"]),
        ("( met", ["#2"]),
        ("寺 ||| a temple", ["#3"]),
        ("||| 寺", []),
        (".*", []),
        ("#2", ["#2"]),
        ("京都府", ["#1"]),
    ]:
        page.fill("#search", query)
        assert get_listed_lines(page) == lines
        assert page.is_visible("#editor") == bool(lines)
    assert page.locator("#source mark").all_inner_texts() == ["京都", "府"]
    assert page.get_attribute("#source", "lang") == "ja"


def test_systems_are_shown_against_gold_with_their_confidence(view):
    page = view(CORPUS, FIRST, SECOND, gold="0-2 1-3 2?1 3-1\n", options=["--lines", "1"])
    for diagram in ".cells", ".band":
        layers = page.locator(diagram).all()
        kinds = ["sure", "possible", "agreed", "disputed", "missed"]
        counts = [[layer.locator(f".{kind}").count() for kind in kinds] for layer in layers]
        assert counts == [[3, 1, 0, 0, 0], [0, 0, 2, 1, 1], [0, 0, 2, 1, 2]]
    surer, doubtful = page.locator(".cells").nth(1).locator(".agreed").all()
    assert surer.bounding_box()["width"] > doubtful.bounding_box()["width"]
    page.keyboard.press(".")
    readout = "府 – Prefecture 1-3 Gold sure 1 system1 0.45 2 system2 no link"
    assert page.inner_text("#readout").split() == readout.split()


def test_user_text_is_not_interpreted_as_html(view):
    tokens = ["</script>", "<!--", "<script>", "<b>x</b>", '"', "'", "&amp;", "\\", "{{x}}", "${x}"]
    tokens += ["a\u2028b", "a\xa0b", "a\u3000b", "a\rb", "😀"]
    page = view(" ".join(tokens) + " ||| x\n", "14-0\n")
    for index in "#source > span", "#matrix .source bdi", ".band:first-child .source bdi":
        assert page.locator(index).all_text_contents() == tokens
    assert page.inner_text("#readout b") == "😀 – x"


def test_empty_pair_is_listed_last_and_cannot_be_linked(view):
    page = view("a |||\nb ||| c\n", "\n\n")
    assert get_listed_lines(page) == ["#2", "#1"]
    for key in "j", "ArrowDown", "s", "p", "x", ".":
        page.keyboard.press(key)
    assert (page.inner_text("#target"), page.inner_text("#state")) == ("(empty)", "not reviewed")


def test_pair_list_is_paginated(view):
    page = view("".join(f"a{n} ||| b\n" for n in range(1, 5031)), "0-0\n" * 5030)
    page.get_by_label("Next page").click()
    assert page.inner_text("#matches") == "51–100 of 5,030 pairs"
    page.goto(page.url.partition("#")[0] + "#5030")
    page.wait_for_selector("#source :text-is('a5030')")
    assert len(get_listed_lines(page)) == 30


def test_narrow_window_has_no_horizontal_scroll(view):
    words = " ".join(["Donaudampfschifffahrtsgesellschaft"] * 30)
    page = view(f"{words} ||| {words}\n", "0-0\n", "1-1\n")
    page.set_viewport_size({"width": 340, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 340


def test_search_ignores_diacritics_but_not_spelling(view):
    sentences = ["un Café noir", "cafe\u0301", "בְּ רֵאשִׁית", "كَتَبَ", "ὁ λόγος", "Łódź Straße"]
    sentences += ["かき", "かぎ", "काम", "कम", "한국", "İzmir"]
    page = view("".join(f"{text} ||| x\n" for text in sentences), "0-0\n" * len(sentences))
    page.select_option("#order", "line")
    for query, expected_lines, expected_marks in [
        ("cafe", [1, 2], ["Café"]),
        ("CAFÉ n", [1], ["Café", "noir"]),
        ("ראשית", [3], ["רֵאשִׁית"]),
        ("كتب", [4], ["كَتَبَ"]),
        ("ΛΟΓΟΣ", [5], ["λόγος"]),
        ("lodz strasse", [6], ["Łódź", "Straße"]),
        ("かき", [7], ["かき"]),
        ("कम", [10], ["कम"]),
        ("하", [], []),
        ("izmir", [12], ["İzmir"]),
    ]:
        page.fill("#search", query)
        assert get_listed_lines(page) == [f"#{line}" for line in expected_lines]
        assert page.locator("#source mark:visible").all_inner_texts() == expected_marks


@pytest.mark.parametrize(
    ("line", "expected"), [(2, "Line 2 is not on this page"), (9, "no line 9"), (0, "no line 0")]
)
def test_missing_line_number_opens_no_other_pair(view, line, expected):
    page = view(CORPUS, FIRST, options=["--lines", "1,3"])
    page.goto(f"{page.url.partition('#')[0]}#{line}")
    page.wait_for_selector("#vacancy")
    page.reload()
    page.keyboard.press("Enter")
    assert expected in page.inner_text("#vacancy")
    assert page.url.endswith(f"#{line}")
    assert not page.is_visible("#editor")
    assert page.inner_text("#progress") == "0 reviewed"


def test_line_number_search_ignores_the_filter(view):
    page = view(CORPUS, FIRST)
    page.select_option("#filter", "reviewed")
    page.fill("#search", "#2")
    assert get_listed_lines(page) == ["#2"]


@pytest.mark.parametrize("words", [("word", "كلمة"), ("מילה", "word"), ("מילה", "كلمة")])
def test_long_right_to_left_pair_keeps_linked_words_adjacent(view, words):
    corpus = " ||| ".join(" ".join([word] * 60) for word in words)
    page = view(corpus + "\n", " ".join(f"{n}-{n}" for n in range(60)) + "\n")
    for _ in range(2):
        widths = page.locator("path.draft[data-source]").evaluate_all(
            "paths => paths.map(path => path.getBBox().width)"
        )
        assert len(widths) == 60
        assert max(widths) < 30
        viewport = page.locator("#lines .viewport").bounding_box()
        for selector in ".source > bdi", ".target > bdi", "path.draft":
            left = page.locator(f"#lines {selector}").first.bounding_box()["x"]
            assert 0 <= left - viewport["x"] < viewport["width"]
        page.get_by_label("Diagrams run right to left").click()
