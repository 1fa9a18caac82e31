// The links of one pair: a Map from a cell to { sure, probability }. A cell is one number, ordered
// by source and then target position.

const POSITION_LIMIT = 65536;
const LINK = /^(\d{1,5})([-?])(\d{1,5})(?::([\d.]+))?$/;

const encodeCell = (source, target) => source * POSITION_LIMIT + target;
const decodeCell = (cell) => ({ source: Math.floor(cell / POSITION_LIMIT), target: cell % POSITION_LIMIT });
const compareNumbers = (one, other) => one - other;

/** Tokens are split at the ASCII space alone. */
const splitTokens = (text) => (text ? text.split(" ") : []);

function parseLinks(text) {
  const links = new Map();
  for (const word of splitTokens(text)) {
    const match = LINK.exec(word);
    if (!match || Math.max(match[1], match[3]) >= POSITION_LIMIT) {
      throw new Error(`“${word.slice(0, 40)}” is no link`);
    }
    const cell = encodeCell(Number(match[1]), Number(match[3]));
    const sure = match[2] === "-" || Boolean(links.get(cell)?.sure);
    links.set(cell, { sure, probability: Number(match[4] ?? 1) });
  }
  return links;
}

function formatLinks(links) {
  const formatLink = (cell) => {
    const { source, target } = decodeCell(cell);
    return `${source}${links.get(cell).sure ? "-" : "?"}${target}`;
  };
  return [...links.keys()].sort(compareNumbers).map(formatLink).join(" ");
}
