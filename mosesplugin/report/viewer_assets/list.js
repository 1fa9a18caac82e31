// The list of pairs, a page at a time. An edit never reorders it or removes a pair from it.

const PAGE_SIZE = 50;
const PREVIEW_TOKENS = 30;

class PairList {
  query = new Query("");
  #matches = [];
  #index = 0;
  #isSubmitted = false;
  #container = findElement("#list");
  #gold;
  #onChoose;

  constructor(gold, onChoose) {
    this.#gold = gold;
    this.#onChoose = onChoose;
    if (corpus.systems.length < 2) findElement("#filter [value=differ]").remove();
    if (!corpus.gold.length) findElement("#filter [value=overridden]").remove();
    this.#container.addEventListener("click", (event) => {
      const row = event.target.closest("[data-index]");
      if (!row) return;
      this.#select(Number(row.dataset.index));
      findElement("#editor").focus({ preventScroll: true });
    });
  }

  /** Apply the search, the filter and the order, and go to the first pair. */
  update() {
    this.query = new Query(findElement("#search").value);
    this.#isSubmitted = false;
    const predicate = {
      all: () => true,
      open: (pair) => this.#gold.get(pair.line) === undefined,
      reviewed: (pair) => this.#gold.get(pair.line) !== undefined,
      edited: (pair) => this.#gold.isEdited(pair.line),
      overridden: (pair) => this.#gold.isOverridden(pair.line),
      differ: hasDifferentLinks,
    }[this.query.line === null ? findElement("#filter").value : "all"];
    const rank = {
      certainty: (pair) => pair.certainty,
      errors: (pair) => -this.#countErrors(pair),
      line: (pair) => pair.line,
    }[findElement("#order").value];
    this.#matches = pairs.filter((pair) => this.query.matches(pair) && predicate(pair));
    this.#matches.sort((one, other) => rank(one) - rank(other));
    this.#select(0);
  }

  /** Set the search box to `search` and the filter to `filter`, and apply them. */
  setQuery(search, filter) {
    findElement("#search").value = search;
    findElement("#filter").value = filter;
    this.update();
  }

  /** Go to `line`, dropping a search or filter that hides it. A missing line selects no pair. */
  visit(line) {
    const pair = pairByLine.get(line);
    if (!this.#matches.includes(pair)) this.setQuery(pair ? "" : `#${line}`, "all");
    if (pair) this.#select(this.#matches.indexOf(pair));
  }

  /** The first call for a query keeps the selected match. Later calls cycle through the matches. */
  selectNextMatch() {
    if (this.#isSubmitted && this.#matches.length) this.#select((this.#index + 1) % this.#matches.length);
    this.#isSubmitted = true;
  }

  canStep(pairCount) { return this.#matches[this.#index + pairCount] !== undefined; }
  step(pairCount) { if (this.canStep(pairCount)) this.#select(this.#index + pairCount); }
  canStepPage(pageCount) { return this.#matches[this.#pageStart + pageCount * PAGE_SIZE] !== undefined; }
  stepPage(pageCount) {
    if (this.canStepPage(pageCount)) this.#select(this.#pageStart + pageCount * PAGE_SIZE);
  }

  /** Show which pairs are reviewed. */
  refresh() {
    for (const row of this.#container.querySelectorAll("[data-index]")) {
      const { line } = this.#matches[row.dataset.index];
      row.querySelector(".done").textContent = this.#gold.getStateLabel(line) ?? "";
    }
  }

  get #pageStart() { return this.#index - (this.#index % PAGE_SIZE); }

  #countErrors(pair) {
    const gold = this.#gold.get(pair.line);
    if (gold === undefined) return -1;
    return getLinkCounts(pair, gold).reduce((sum, counts) => sum + countErrors(counts), 0);
  }

  #select(index) {
    this.#index = index;
    const start = this.#pageStart;
    const page = this.#matches.slice(start, start + PAGE_SIZE);
    const none = createElement("p", { class: "quiet" }, "No pair on this page matches.");
    setChildren(this.#container, page.length ? page.map((pair, n) => this.#createRow(pair, start + n)) : none);
    const range = [start + 1, start + page.length].map((number) => number.toLocaleString("en")).join("–");
    const total = formatCount(this.#matches.length, "pair");
    findElement("#matches").textContent = this.#matches.length > PAGE_SIZE ? `${range} of ${total}` : total;
    this.#container.setAttribute("aria-activedescendant", `index-${index}`);
    this.refresh();
    if (page.length) scrollIntoViewport(this.#container, findElement(`#index-${index}`));
    this.#onChoose(this.#matches[index]);
  }

  #createRow(pair, index) {
    const createPreview = (side) => {
      const tokens = this.query.createTokenElements(
        { [side]: splitTokens(pair[side]).slice(0, PREVIEW_TOKENS).join(" ") }, side,
      );
      return createElement("p", { class: side, ...textAttributes[side] }, tokens.map((token) => [token, " "]));
    };
    const summary = createElement("p", { class: "about" }, [
      createElement("b", {}, `#${pair.line}`),
      createElement("span", { class: "done" }),
      createElement("span", { class: "gauge", style: `--fraction: ${pair.certainty}` }),
      createElement("span", { title: "certainty" }, pair.certainty.toFixed(2)),
    ]);
    const attributes = {
      id: `index-${index}`, role: "option", "aria-selected": index === this.#index, "data-index": index,
    };
    return createElement("div", attributes, [summary, SIDES.map(createPreview)]);
  }
}
