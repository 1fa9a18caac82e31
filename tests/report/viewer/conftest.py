import pytest


@pytest.fixture
def view(browser, cli, write, tmp_path):
    """Write a page from the files' contents and open it. A test's pages share one browser profile,
    and none may raise an error or fetch anything."""
    context = browser.new_context(viewport={"width": 1280, "height": 900})
    context.set_default_timeout(20_000)
    errors, fetched, opened = [], set(), set()
    context.on("weberror", lambda error: errors.append(error.error))
    context.on("console", lambda message: errors.append(message.text))
    context.on("request", lambda request: fetched.add(request.url.partition("#")[0]))

    def open_page(corpus, *systems, gold=None, options=(), before=None):
        path = tmp_path / f"page{len(opened)}.html"
        links = [write(f"system{n}", text) for n, text in enumerate(systems, 1)]
        links += ["--gold", write("gold", gold)] if gold else []
        outcome = cli("view", write("corpus", corpus), "-o", path, "--links", *links, *options)
        assert outcome.status == 0, outcome.err
        opened.add(path.as_uri())
        page = context.new_page()
        if before:
            page.add_init_script(before)
        page.goto(path.as_uri())
        return page

    yield open_page
    context.close()
    assert not errors
    assert fetched == opened
