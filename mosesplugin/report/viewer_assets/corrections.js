// The gold links: those embedded in the page, overlaid with the user's edits.
// Both map a line to its links as text. formats/links/pharaoh.py describes the exported file.

const GOLD_MAGIC = "# mosesplugin-gold";

class Corrections {
  #inputGold = new Map(corpus.gold);
  #edits = new Map();
  #undoStack = [];
  #redoStack = [];
  // One key a pair, so that two open pages of a corpus never overwrite each other's other pairs.
  #prefix = `mosesplugin-gold:${corpus.version}:${corpus.digest}:`;
  #unsaved = new Set();
  #onChange;

  constructor(onChange) {
    this.#onChange = onChange;
    this.#load();
    addEventListener("storage", (event) => {
      if (!event.key?.startsWith(this.#prefix)) return;
      this.#setEdit(Number(event.key.slice(this.#prefix.length)), event.newValue ?? undefined);
      onChange();
    });
  }

  /** Undefined for a pair that is not reviewed. */
  get(line) { return this.#edits.get(line) ?? this.#inputGold.get(line); }
  isEdited(line) { return this.#edits.has(line); }
  get editedLines() { return [...this.#edits.keys()]; }
  get overriddenLines() { return this.editedLines.filter((line) => this.isOverridden(line)); }
  get lines() { return [...new Set([...this.#inputGold.keys(), ...this.#edits.keys()])]; }
  get isSaved() { return this.#unsaved.size === 0; }
  get canUndo() { return this.#undoStack.length > 0; }
  get canRedo() { return this.#redoStack.length > 0; }

  /** Whether `line` has gold from --gold, and an edit with other links. */
  isOverridden(line) {
    if (!this.isEdited(line) || !this.#inputGold.has(line)) return false;
    return this.#edits.get(line) !== formatLinks(parseLinks(this.#inputGold.get(line)));
  }

  /** Where the gold of `line` comes from. Undefined for a pair that is not reviewed. */
  getStateLabel(line) {
    if (this.isOverridden(line)) return "✎ overrides given gold";
    if (this.isEdited(line)) return "✓ reviewed";
    return this.#inputGold.has(line) ? "✓ given gold" : undefined;
  }

  /** Apply `changes` as one undo step. Each is [line, links]; undefined links drop the edits. */
  change(changes) {
    const effective = changes.filter(([line, links]) => (
      links === undefined ? this.isEdited(line) : links !== this.get(line)
    ));
    if (effective.length) {
      this.#redoStack = [];
      this.#apply(effective, this.#undoStack);
    }
    return effective.length;
  }

  discard(lines) { return this.change(lines.map((line) => [line, undefined])); }

  /** These return the lines that they changed. */
  undo() { return this.canUndo ? this.#apply(this.#undoStack.pop(), this.#redoStack) : []; }
  redo() { return this.canRedo ? this.#apply(this.#redoStack.pop(), this.#undoStack) : []; }

  toFile() {
    const header = `${GOLD_MAGIC} version=${corpus.version} corpus=${corpus.digest}\n`;
    const rows = this.lines.sort(compareNumbers).map((line) => `${line}\t${this.get(line)}\n`);
    return header + rows.join("");
  }

  #apply(changes, history) {
    history.push(changes.map(([line]) => [line, this.#edits.get(line)]));
    for (const [line, links] of changes) {
      this.#setEdit(line, links);
      this.#save(line, links);
    }
    this.#onChange();
    return changes.map(([line]) => line);
  }

  #setEdit(line, links) {
    if (links === undefined) this.#edits.delete(line);
    else this.#edits.set(line, links);
  }

  #save(line, links) {
    try {
      if (links === undefined) localStorage.removeItem(this.#prefix + line);
      else localStorage.setItem(this.#prefix + line, links);
      this.#unsaved.delete(line);
    } catch {
      this.#unsaved.add(line);
    }
  }

  #load() {
    try {
      for (const key of Object.keys(localStorage).filter((key) => key.startsWith(this.#prefix))) {
        this.#edits.set(Number(key.slice(this.#prefix.length)), localStorage.getItem(key));
      }
    } catch {
      // Storage is switched off. The first edit fails to save, and the page then says so.
    }
  }
}

/** Return the changes in an exported file. Throws at the first error, so an import is atomic. */
function parseGoldFile(text) {
  const [header, ...rows] = text.split(/\r?\n/).map((row) => row.trim().split(/[ \t]+/));
  if (header.slice(0, 2).join(" ") !== GOLD_MAGIC) {
    throw new Error("it was not exported from such a page; give other gold to view --gold");
  }
  if (!header.includes(`version=${corpus.version}`)) {
    throw new Error(`it is not of version ${corpus.version}`);
  }
  if (!header.includes(`corpus=${corpus.digest}`)) throw new Error("it belongs to another corpus");
  const changes = new Map();
  for (const [index, [line, ...words]] of rows.entries()) {
    try {
      if (changes.has(Number(line))) throw new Error(`pair ${line} comes twice`);
      if (line) changes.set(Number(line), validateLinks(line, words));
    } catch (error) {
      throw new Error(`line ${index + 2}: ${error.message}`);
    }
  }
  return [...changes];
}

function validateLinks(line, words) {
  if (!/^[1-9]\d*$/.test(line) || Number(line) > corpus.size) {
    throw new Error(`there is no pair “${line.slice(0, 40)}”`);
  }
  const links = parseLinks(words.join(" "));
  const pair = pairByLine.get(Number(line));
  for (const side of pair ? SIDES : []) {
    const length = splitTokens(pair[side]).length;
    if ([...links.keys()].some((cell) => decodeCell(cell)[side] >= length)) {
      throw new Error(`a link lies outside pair ${line}`);
    }
  }
  return formatLinks(links);
}
