// Key and button bindings. The help dialog's table is generated from the same list.

const LONG_STEP = 10;

// Each row is a help text and a map from key to command.
const KEYS = [
  ["Move the cursor; with Shift, by ten", { "↑": "up", "↓": "down", "←": "left", "→": "right" }],
  ["Go to the previous or next link", { ",": "previousLink", ".": "nextLink" }],
  ["Set or remove a sure link", { Space: "sure", S: "sure" }],
  ["Set or remove a possible link", { P: "possible" }],
  ["Remove the link", { X: "remove", Delete: "remove", Backspace: "remove" }],
  ["Take no links, or those of system 1 or 2", { 0: "clear", 1: "copy1", 2: "copy2" }],
  ["Accept the pair and go on", { Enter: "accept" }],
  ["Next or previous pair", { J: "next", K: "previous" }],
  ["Undo", { U: "undo", "Ctrl+Z": "undo" }],
  ["Redo", { "Shift+U": "redo", "Ctrl+Shift+Z": "redo", "Ctrl+Y": "redo" }],
  ["Drop your edits of this pair", { R: "reset" }],
  ["Search; there, Enter goes to the next match", { "/": "search" }],
  ["Back to the editor", { Escape: "editor" }],
  ["Export the gold", { E: "export" }],
  ["This help", { "?": "help" }],
];
const COMMAND_BY_KEY = new Map(KEYS.flatMap(([, keys]) => Object.entries(keys)));
const KEY_NAMES = { ArrowUp: "↑", ArrowDown: "↓", ArrowLeft: "←", ArrowRight: "→", " ": "Space" };
const LIST_KEYS = { "↑": "previous", "↓": "next", "←": "previousPage", "→": "nextPage" };
const SEARCH_KEYS = { Enter: "nextMatch", "↑": "previous", "↓": "next", Escape: "editor" };

/** A letter of another script counts as the Latin one on the same key. */
function getKeyName(event) {
  if (/^\P{ASCII}$/u.test(event.key) && event.code.startsWith("Key")) return event.code.slice(3);
  return KEY_NAMES[event.key] ?? (event.key.length === 1 ? event.key.toUpperCase() : event.key);
}

/** Return the command bound to the key of `event`, unless the focused control handles that key. */
function getCommand(event) {
  const key = getKeyName(event);
  const within = (selector) => event.target.closest(selector);
  if (event.altKey || event.isComposing || findElement("#help").open) return undefined;
  // Enter never moves the focus to the editor, where a second Enter would accept the pair.
  if (within("#search")) return SEARCH_KEYS[key];
  if (within("#list") && key === "Enter") return undefined;
  if (within("select") && key !== "Escape") return undefined;
  if (within("#list") && LIST_KEYS[key]) return LIST_KEYS[key];
  if (within("button, input") && ["Space", "Enter"].includes(key)) return undefined;
  if (within("input") && "↑↓←→".includes(key)) return undefined;
  const shift = event.shiftKey ? "Shift+" : "";
  if (event.ctrlKey || event.metaKey) return COMMAND_BY_KEY.get(`Ctrl+${shift}${key}`);
  return COMMAND_BY_KEY.get(shift + key) ?? COMMAND_BY_KEY.get(key);
}

/** Call runCommand(command, event) for keys and buttons. */
function listenForCommands(runCommand) {
  addEventListener("keydown", (event) => {
    const command = getCommand(event);
    if (!command) return;
    event.preventDefault();
    // A key held down must not mark unseen pairs as reviewed.
    if (!(event.repeat && command === "accept")) runCommand(command, event);
  });
  addEventListener("click", (event) => {
    // After the mouse has used a control, keys are for the editor again.
    if (event.detail && event.target.closest("button, label") && !findElement("#help").open) {
      setTimeout(() => findElement("#editor").focus({ preventScroll: true }));
    }
    const button = event.target.closest("[data-command]");
    if (button) runCommand(button.dataset.command, event);
  });
  setChildren(findElement("#keys"), KEYS.map(([text, keys]) => [
    createElement("dt", {}, Object.keys(keys).map((key) => createElement("kbd", {}, key))),
    createElement("dd", {}, text),
  ]));
}
