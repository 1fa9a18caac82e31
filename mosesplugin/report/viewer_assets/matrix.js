// A matrix for each layer, side by side: source words down, target words across. Only links are
// elements and the cells are a background, so a long pair costs no more than its words.

const CELL_SIZES = { min: 15, max: 26 };
const GRID_GAP = 18;
const CARD_PADDING = 34;
const NARROW_SCREEN_WIDTH = 600;

class Matrix {
  #viewport = findElement("#matrix .viewport");
  #grids = [];
  #actions;
  #words;
  #rows;
  #columns;

  /** `actions` has point(position) and toggle(position, invertType). */
  constructor(actions) {
    this.#actions = actions;
    new ResizeObserver(() => this.#fit()).observe(findElement("#editor"));
  }

  show(words, direction) {
    const label = (word) => {
      const orientation = word.length === 1 ? "single" : EAST_ASIAN.test(word) ? "upright" : "rotated";
      return createElement("div", { title: word, class: orientation }, isolateText(word));
    };
    const labels = (side) => (
      createElement("div", { class: side, lang: textAttributes[side].lang }, words[side].map(label))
    );
    this.#words = words;
    this.#rows = labels("source");
    this.#columns = layers.map(() => labels("target"));
    this.#grids = layers.map(() => this.#createGrid());
    const heads = layers.map((layer) => (
      createElement("div", { class: "head" }, [
        createElement("h3", {}, createLayerTitle(layer)), this.#columns[layer],
      ])
    ));
    const style = `--layers: ${layers.length}; --gap: ${GRID_GAP}px; --columns: ${words.target.length}`;
    const parts = [createElement("div", { class: "corner" }), heads, this.#rows, this.#grids];
    this.#viewport.dir = direction;
    setChildren(this.#viewport, createElement("div", { class: "sheet", style }, parts));
    this.#fit();
    this.#viewport.scrollTo(0, 0);
  }

  draw(marks) {
    const createMark = ({ source, target, type, probability }) => createElement("i", {
      class: `mark ${type}`, style: `--row: ${source}; --column: ${target}; --p: ${probability}`,
    });
    this.#grids.forEach((grid, layer) => setChildren(grid.lastChild, marks[layer].map(createMark)));
  }

  drawLegend(legend) {
    const entry = (marks, text) => createElement("span", {}, [marks, text]);
    const sample = (type, p = 1) => createElement("i", { class: `mark ${type}`, style: `--p: ${p}` });
    const entries = Object.entries(legend).map(([type, text]) => entry(sample(type), text));
    if (corpus.systems.some((system) => system.weighted)) {
      entries.push(entry([0.4, 0.7, 1].map((p) => sample("agreed", p)), "probability 0.4, 0.7, 1"));
    }
    setChildren(findElement("#matrix .key"), entries);
  }

  setCursor({ source, target }) {
    for (const grid of this.#grids) grid.firstChild.style = `--row: ${source}; --column: ${target}`;
    const labels = this.#columns.map((columns) => columns.children[target]);
    setExclusiveClass(this.#viewport, "current", [this.#rows.children[source], ...labels]);
  }

  /** Scroll until the cursor is inside the window and clear of the sticky labels. */
  revealCursor() {
    const cursor = this.#grids[0].querySelector(".cursor");
    const corner = this.#viewport.querySelector(".corner");
    const margins = { top: corner.offsetHeight, bottom: 30, left: 30, right: 30 };
    margins[this.#viewport.dir === "rtl" ? "right" : "left"] = corner.offsetWidth;
    scrollIntoViewport(this.#viewport, cursor, margins);
    cursor.scrollIntoView({ block: "nearest", inline: "nearest" });
  }

  #createGrid() {
    const guides = ["row", "column", "cursor"].map((name) => createElement("i", { class: name }));
    const children = [createElement("div", {}, guides), createElement("div")];
    const grid = createElement("div", { class: "cells" }, children);
    grid.addEventListener("pointermove", (event) => {
      this.#actions.setCursor(this.#getPointerPosition(grid, event));
    });
    grid.addEventListener("click", (event) => {
      this.#actions.toggle(this.#getPointerPosition(grid, event), event.shiftKey);
    });
    return grid;
  }

  #getPointerPosition(grid, event) {
    const box = grid.getBoundingClientRect();
    const across = this.#viewport.dir === "rtl" ? box.right - event.clientX : event.clientX - box.left;
    const index = (fraction, { length }) => Math.max(0, Math.min(Math.floor(fraction * length), length - 1));
    return {
      source: index((event.clientY - box.top) / box.height, this.#words.source),
      target: index(across / box.width, this.#words.target),
    };
  }

  /** Set the largest cell size at which all matrices fit, or on a narrow screen the gold's. */
  #fit() {
    if (!this.#words) return;
    const longest = Math.max(...this.#words.source.map((word) => word.length));
    const labels = Math.min(20 + 9 * longest, 130);
    const width = findElement("#editor").clientWidth;
    const available = (width - CARD_PADDING - labels) / (width < NARROW_SCREEN_WIDTH ? 1 : layers.length);
    const size = Math.floor((available - GRID_GAP) / this.#words.target.length);
    const cell = Math.max(CELL_SIZES.min, Math.min(size, CELL_SIZES.max));
    this.#viewport.style.setProperty("--cell", `${cell}px`);
    const corner = this.#viewport.querySelector(".corner").offsetWidth;
    for (const title of this.#viewport.querySelectorAll(".title")) {
      title.style[this.#viewport.dir === "rtl" ? "right" : "left"] = `${corner}px`;
    }
  }
}
