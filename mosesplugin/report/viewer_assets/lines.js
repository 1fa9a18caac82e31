// For each layer, the two sentences with a line for each link. Clicking a word selects it, and
// clicking one on the other side then sets or removes their link.

const LINES_HEIGHT = 68;

class Lines {
  #viewport = findElement("#lines .viewport");
  #bands = [];
  #marks = [];
  #centres = null;
  #selectedWord = null;
  #cursor;
  #actions;

  /** `actions` has point(position) and toggle(position, invertType). */
  constructor(actions) {
    this.#actions = actions;
    new ResizeObserver(() => this.#redraw()).observe(this.#viewport);
    this.#viewport.addEventListener("click", (event) => this.#handleClick(event));
    this.#viewport.addEventListener("pointermove", (event) => this.#handleHover(event));
    this.#viewport.addEventListener("pointerleave", () => this.#highlightWord(null));
  }

  /** Both rows run in `direction`. In opposite directions, all links would cross in the middle. */
  show(words, direction) {
    const row = (side) => createElement(
      "div",
      { class: side, lang: textAttributes[side].lang },
      words[side].map((word, index) => createElement("bdi", { "data-side": side, "data-index": index }, word)),
    );
    this.#bands = layers.map(() => ({
      source: row("source"),
      guide: createElement("path", { class: "guide" }),
      svg: createElement("svg", { height: LINES_HEIGHT }),
      target: row("target"),
    }));
    const bands = this.#bands.map(({ source, svg, target }, layer) => (
      createElement("div", { class: "band" }, [
        createElement("h3", {}, createLayerTitle(layer)), source, svg, target,
      ])
    ));
    this.#viewport.dir = direction;
    setChildren(this.#viewport, createElement("div", { class: "bands" }, bands));
    this.#viewport.scrollTo(0, 0);
    this.#centres = this.#selectedWord = this.#cursor = null;
  }

  draw(marks) {
    this.#marks = marks;
    this.#highlightWord(null);
    if (!this.#centres && !this.#viewport.clientWidth) return;
    this.#centres ??= this.#measureCentres();
    this.#bands.forEach(({ svg, guide }, layer) => {
      const paths = marks[layer].filter(({ type }) => type !== "offered").map((mark) => (
        createElement("path", {
          class: mark.type,
          style: `--p: ${mark.probability}`,
          d: this.#formatCurve(mark),
          "data-source": mark.source,
          "data-target": mark.target,
        })
      ));
      setChildren(svg, [guide, paths]);
    });
  }

  drawLegend(legend) {
    const sample = (type) => createElement("svg", {}, createElement("path", { class: type, d: "M1 5H25" }));
    const entries = Object.entries(legend).filter(([type]) => type !== "offered");
    const weighted = corpus.systems.some((system) => system.weighted);
    setChildren(findElement("#lines .key"), [
      entries.map(([type, text]) => createElement("span", {}, [sample(type), text])),
      weighted ? createElement("span", {}, "thicker is more probable") : [],
    ]);
  }

  setCursor(cursor) {
    this.#cursor = cursor;
    const words = this.#bands.flatMap((band) => SIDES.map((side) => band[side].children[cursor[side]]));
    setExclusiveClass(this.#viewport, "current", words);
    if (this.#centres) this.#bands.forEach(({ guide }) => guide.setAttribute("d", this.#formatCurve(cursor)));
  }

  /** Scroll to the cursor's two words, or to the one on `side` if they do not both fit. */
  revealCursor(side) {
    for (const name of [...SIDES, side]) {
      const word = this.#bands[0][name].children[this.#cursor[name]];
      scrollIntoViewport(this.#viewport, word, { left: 40, right: 40 });
    }
  }

  selectWord(word) {
    this.#selectedWord = word;
    setExclusiveClass(this.#viewport, "picked", [word]);
  }

  #handleClick(event) {
    const word = event.target.closest("[data-side]");
    const position = word && this.#getLinkToSelection(word);
    if (position) this.#actions.toggle(position, event.shiftKey);
    this.selectWord(position || word === this.#selectedWord ? null : word);
  }

  /** Move the cursor to the link that a click would set, or else to an existing link of the word. */
  #handleHover(event) {
    const word = event.target.closest("[data-side]");
    this.#highlightWord(word);
    if (!word) return;
    const { side, index } = word.dataset;
    const marks = this.#marks[this.#bands.findIndex((band) => band[side] === word.parentNode)];
    const position = this.#getLinkToSelection(word)
      ?? marks.find((mark) => mark[side] === Number(index) && mark.type !== "offered");
    if (position) this.#actions.setCursor(position);
  }

  /** Fade all lines but those of one word. */
  #highlightWord(word) {
    const selector = word ? `[data-${word.dataset.side}="${word.dataset.index}"]` : null;
    setExclusiveClass(this.#viewport, "near", selector ? this.#viewport.querySelectorAll(selector) : []);
    this.#viewport.classList.toggle("tracing", Boolean(word));
  }

  #getLinkToSelection(word) {
    if (!this.#selectedWord || this.#selectedWord.dataset.side === word.dataset.side) return null;
    const ends = [this.#selectedWord, word].map(({ dataset }) => [dataset.side, Number(dataset.index)]);
    return Object.fromEntries(ends);
  }

  #redraw() {
    if (!this.#cursor) return;
    this.#centres = null;
    this.draw(this.#marks);
    this.setCursor(this.#cursor);
  }

  #measureCentres() {
    const centres = (row) => [...row.children].map((word) => word.offsetLeft + word.offsetWidth / 2);
    return { source: centres(this.#bands[0].source), target: centres(this.#bands[0].target) };
  }

  #formatCurve({ source, target }) {
    const [from, to] = [this.#centres.source[source], this.#centres.target[target]];
    const bend = LINES_HEIGHT / 3;
    return `M${from} 1C${from} ${bend} ${to} ${LINES_HEIGHT - bend} ${to} ${LINES_HEIGHT - 1}`;
  }
}
