// The current pair, its cursor, and the edits that can be made to it.

class Workspace {
  pair = null;
  #gold;
  #words;
  #systems;
  #links;
  #cursor = null;
  #matrix;
  #lines;

  constructor(gold) {
    const actions = {
      setCursor: (position) => this.#setCursor(position),
      toggle: (position, invertType) => {
        this.#setCursor(position);
        this.toggle((findElement("[name=type]:checked").value === "sure") !== invertType);
      },
    };
    this.#gold = gold;
    this.#matrix = new Matrix(actions);
    this.#lines = new Lines(actions);
  }

  show(pair, query) {
    this.pair = pair;
    this.#words = { source: splitTokens(pair.source), target: splitTokens(pair.target) };
    this.#systems = pair.links.map(parseLinks);
    for (const side of SIDES) {
      const tokens = query.createTokenElements(pair, side).map((token) => [token, " "]);
      const sentence = Object.assign(findElement(`#${side}`), textAttributes[side]);
      setChildren(sentence, tokens.length ? tokens : createElement("i", { class: "quiet" }, "(empty)"));
    }
    const linkable = SIDES.every((side) => pair[side]);
    const [first = 0] = parseLinks(this.#gold.get(pair.line) ?? pair.links[0]).keys();
    this.#cursor = linkable ? decodeCell(first) : null;
    findElement("#editor").classList.toggle("unlinkable", !linkable);
    findElement("#line").textContent = `Line ${pair.line}`;
    for (const view of [this.#matrix, this.#lines]) view.show(this.#words, this.#direction);
  }

  /** Draw all that depends on the gold. */
  refresh() {
    const text = this.#gold.get(this.pair.line);
    const reviewed = text !== undefined;
    this.#links = parseLinks(text ?? this.pair.links[0]);
    findElement("#state").textContent = this.#gold.getStateLabel(this.pair.line) ?? "not reviewed";
    findElement("#state").classList.toggle("done", reviewed);
    findElement("#readout").replaceChildren();
    if (!this.#cursor) return;
    const marks = buildMarks(this.#links, this.#systems, reviewed);
    for (const view of [this.#lines, this.#matrix]) {
      view.draw(marks);
      view.drawLegend(getLegend(reviewed));
    }
    this.#drawCursor();
  }

  /** Remove the cursor's link if its type matches `sure`; otherwise set it to that type. */
  toggle(sure) {
    if (!this.#cursor) return;
    if (this.#links.get(this.#cell)?.sure === sure) this.remove();
    else this.#store(this.#links.set(this.#cell, { sure }));
  }

  remove() { if (this.#cursor && this.#links.delete(this.#cell)) this.#store(this.#links); }
  accept() { this.#store(this.#links); }
  clear() { this.#store(new Map()); }
  copy(system) { if (this.#systems[system]) this.#store(this.#systems[system]); }
  reset() { this.#gold.change([[this.pair.line, undefined]]); }
  clearSelection() { this.#lines.selectWord(null); }

  /** Positive steps go down the source, or to the right along the target. */
  move(side, steps) {
    if (!this.#cursor) return;
    const mirrored = side === "target" && this.#direction === "rtl";
    const requested = this.#cursor[side] + (mirrored ? -steps : steps);
    const index = Math.max(0, Math.min(requested, this.#words[side].length - 1));
    this.#jump({ ...this.#cursor, [side]: index }, side);
  }

  /** Move to the next or the previous cell that any layer links, wrapping at the ends. */
  moveToLink(forward) {
    const cells = [this.#links, ...this.#systems].flatMap((links) => [...links.keys()]);
    if (!cells.length) return;
    cells.sort(compareNumbers);
    const cell = forward
      ? cells.find((other) => other > this.#cell) ?? cells[0]
      : cells.findLast((other) => other < this.#cell) ?? cells.at(-1);
    this.#jump(decodeCell(cell), "source");
  }

  get #cell() { return encodeCell(this.#cursor.source, this.#cursor.target); }

  /** The direction of the matrix columns and of both rows of the lines diagram. */
  get #direction() { return findElement("#direction input").checked ? "rtl" : "ltr"; }

  #store(links) { this.#gold.change([[this.pair.line, formatLinks(links)]]); }

  #jump(position, side) {
    this.#setCursor(position);
    this.#lines.revealCursor(side);
    this.#matrix.revealCursor();
    for (const name of SIDES) scrollIntoViewport(findElement(`#${name}`), findElement(`#${name} .current`));
  }

  #setCursor({ source, target }) {
    if (encodeCell(source, target) === this.#cell) return;
    this.#cursor = { source, target };
    this.#drawCursor();
  }

  #drawCursor() {
    const cursor = this.#cursor;
    for (const view of [this.#matrix, this.#lines]) view.setCursor(cursor);
    for (const side of SIDES) {
      setExclusiveClass(findElement(`#${side}`), "current", [findElement(`#${side}`).children[cursor[side]]]);
    }
    const [source, target] = SIDES.map((side) => isolateText(this.#words[side][cursor[side]]));
    setChildren(findElement("#readout"), [
      createElement("b", {}, [source, " – ", target]),
      createElement("span", { class: "quiet" }, `${cursor.source}-${cursor.target}`),
      layers.map((layer) => (
        createElement("span", {}, [createLayerTitle(layer), " ", this.#describeLink(layer)])
      )),
    ]);
  }

  #describeLink(layer) {
    const link = [this.#links, ...this.#systems][layer].get(this.#cell);
    if (!link) return "no link";
    if (layer) return corpus.systems[layer - 1].weighted ? link.probability.toFixed(2) : "link";
    return this.#gold.get(this.pair.line) === undefined ? "draft" : getLinkType(link.sure);
  }
}
