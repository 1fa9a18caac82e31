// Entry point: creates the components and dispatches commands.

const gold = new Corrections(refresh);
const workspace = new Workspace(gold);
const list = new PairList(gold, showPair);
const hasNoPair = () => findElement("main").matches(".vacant");
const getStepSize = (event) => (event.shiftKey ? LONG_STEP : 1);

// Commands that require a current pair.
const PAIR_COMMANDS = {
  up: (event) => workspace.move("source", -getStepSize(event)),
  down: (event) => workspace.move("source", getStepSize(event)),
  left: (event) => workspace.move("target", -getStepSize(event)),
  right: (event) => workspace.move("target", getStepSize(event)),
  previousLink: () => workspace.moveToLink(false),
  nextLink: () => workspace.moveToLink(true),
  sure: () => workspace.toggle(true),
  possible: () => workspace.toggle(false),
  remove: () => workspace.remove(),
  copy1: () => workspace.copy(0),
  copy2: () => workspace.copy(1),
  clear: () => workspace.clear(),
  reset: () => workspace.reset(),
  accept() {
    workspace.accept();
    if (list.canStep(1)) list.step(1);
    else showMessage("That was the last pair in the list.");
  },
};

const PAGE_COMMANDS = {
  previous: () => list.step(-1),
  next: () => list.step(1),
  previousPage: () => list.stepPage(-1),
  nextPage: () => list.stepPage(1),
  undo: () => showChange(gold.undo()),
  redo: () => showChange(gold.redo()),
  discard: () => discardEdits(gold.editedLines),
  discardOverrides: () => discardEdits(gold.overriddenLines),
  listOverrides: () => list.setQuery("", "overridden"),
  nextMatch() {
    list.selectNextMatch();
    showMessage("Enter goes to the next match, and Escape to the editor.");
  },
  search: () => { findElement("#search").focus(); findElement("#search").select(); },
  editor: () => { workspace.clearSelection(); findElement("#editor").focus({ preventScroll: true }); },
  help: () => findElement("#help").showModal(),
  import: () => findElement("#file").click(),
  export: exportGold,
};

function runCommand(command, event) {
  showMessage("");
  if (command in PAGE_COMMANDS) PAGE_COMMANDS[command]();
  else if (!hasNoPair()) PAIR_COMMANDS[command](event);
}

function showMessage(text) {
  findElement("#message").textContent = text;
}

function showPair(pair) {
  findElement("main").classList.toggle("vacant", !pair);
  if (pair) workspace.show(pair, list.query);
  else findElement("#vacancy").textContent = describeMissingPair(list.query.line);
  refresh();
  const line = pair?.line ?? list.query.line;
  if (line !== null) history.replaceState(null, "", `#${line}`);
}

/** Return why no pair is shown. `line` is the requested line number, or null. */
function describeMissingPair(line) {
  if (line === null) return "No pair on this page matches the search and the filter.";
  if (line < 1 || line > corpus.size) {
    return `There is no line ${line}: the corpus has lines 1 to ${corpus.size}.`;
  }
  return `Line ${line} is not on this page. To see it, run view with --lines ${line}.`;
}

function discardEdits(lines) {
  showMessage(`Discarded the edits of ${formatCount(gold.discard(lines), "pair")}. Undo brings them back.`);
}

function showChange(lines) {
  if (lines.length > 1) showMessage(`Changed ${formatCount(lines.length, "pair")}.`);
  else if (lines.length && (lines[0] !== workspace.pair.line || hasNoPair())) list.visit(lines[0]);
}

/** Go to the line number in the URL fragment `hash`, if it has one. */
function visitFragment(hash) {
  if (/^#\d+$/.test(hash)) list.visit(Number(hash.slice(1)));
}

/** Draw all that depends on the gold. */
function refresh() {
  const lines = gold.lines;
  workspace.refresh();
  list.refresh();
  drawScores(lines.filter((line) => pairByLine.has(line)));
  findElement("#progress").textContent = `${lines.length.toLocaleString("en")} reviewed`;
  drawEditCounts();
  findElement("#unsaved").hidden = gold.isSaved;
  const enabled = {
    undo: gold.canUndo, redo: gold.canRedo, reset: gold.isEdited(workspace.pair.line),
    previous: list.canStep(-1), next: list.canStep(1),
    previousPage: list.canStepPage(-1), nextPage: list.canStepPage(1),
  };
  // Unlike a disabled button, one that is only marked so keeps the focus.
  for (const [command, isEnabled] of Object.entries(enabled)) {
    findElement(`[data-command=${command}]`).setAttribute("aria-disabled", !isEnabled);
  }
}

function drawEditCounts() {
  const [editCount, overridden] = [gold.editedLines.length, gold.overriddenLines];
  const missingCount = overridden.filter((line) => !pairByLine.has(line)).length;
  findElement("#edited").textContent = `${editCount.toLocaleString("en")} edited here`
    + (corpus.gold.length ? `, ${overridden.length.toLocaleString("en")} overriding given gold` : "");
  if (!overridden.length) findElement("#overrides").hidden = true;
  findElement("#overrides p").textContent = (
    `Edits in this browser override the given gold of ${formatCount(overridden.length, "pair")}`
    + `${missingCount ? ` (${missingCount} not on this page)` : ""}. Scores and exports use the edits.`
  );
}

function drawScores(lines) {
  const getCountsForLine = (line) => getLinkCounts(pairByLine.get(line), gold.get(line));
  const all = lines.map(getCountsForLine);
  const current = lines.filter((line) => line === workspace.pair.line).map(getCountsForLine);
  corpus.systems.forEach((_, system) => {
    const rates = (counts) => computeRates(counts.map((pairCounts) => pairCounts[system]));
    const { precision, recall, aer } = rates(all);
    const cells = findElement("#scores").rows[system].querySelectorAll("td");
    [rates(current).aer, precision, recall, aer].forEach((rate, index) => setChildren(cells[index], rate));
  });
  findElement("#scored").textContent = lines.length
    ? `In percent, on this pair and then on the ${formatCount(lines.length, "reviewed pair")} of this page.`
    : "Scores appear once a pair is reviewed.";
}

function createScoreRow(layer) {
  const attributes = { "data-command": `copy${layer}`, title: `Copy this pair’s links to the gold (${layer})` };
  return createElement("tr", {}, [
    createElement("th", { scope: "row" }, createLayerTitle(layer)),
    Array.from({ length: 4 }, () => createElement("td")),
    createElement("td", {}, createElement("button", attributes, "Copy")),
  ]);
}

function exportGold() {
  if (!gold.lines.length) return showMessage("Nothing to export yet: edit or accept a pair first.");
  const href = URL.createObjectURL(new Blob([gold.toFile()], { type: "application/octet-stream" }));
  createElement("a", { href, download: "corrections.gold" }).click();
  showMessage(`Exported ${formatCount(gold.lines.length, "reviewed pair")}.`);
}

async function importGold({ target: input }) {
  const [file] = input.files;
  try {
    const changes = parseGoldFile(await file.text());
    showMessage(`Imported ${formatCount(changes.length, "pair")}; ${gold.change(changes)} new or changed.`);
  } catch (error) {
    showMessage(`Cannot import ${file.name}: ${error.message}.`);
  }
  input.value = "";
}

function start() {
  const { hash } = location;
  const part = pairs.length < corpus.size ? `${pairs.length.toLocaleString("en")} of ` : "";
  findElement("#size").textContent = part + formatCount(corpus.size, "pair");
  findElement("#direction").hidden = SIDES.every((side) => textAttributes[side].dir === "ltr");
  findElement("#direction input").checked = textAttributes.target.dir === "rtl";
  // Only shown on load: appearing after an edit, it would move the matrix under the pointer.
  findElement("#overrides").hidden = !gold.overriddenLines.length;
  setChildren(findElement("#scores"), layers.slice(1).map(createScoreRow));
  listenForCommands(runCommand);
  for (const control of ["#search", "#order", "#filter"]) {
    findElement(control).addEventListener("input", () => list.update());
  }
  findElement("#direction").addEventListener("change", () => showPair(workspace.pair));
  findElement("#file").addEventListener("change", importGold);
  addEventListener("hashchange", () => visitFragment(location.hash));
  addEventListener("beforeunload", (event) => { if (!gold.isSaved) event.preventDefault(); });
  list.update();
  visitFragment(hash);
  findElement("#editor").focus({ preventScroll: true });
}

start();
