// Searching: a phrase on either side, `source ||| target` for one on each, or `#17` for a line.

// Accents, Hebrew and Syriac points, Arabic vowel marks and tatweel, and the Devanagari nukta.
// Indic and Thai vowel signs and the voicing marks of kana are spelling, so they are not listed.
const DIACRITICS = /(?=\p{M})[\u0300-\u07ff\u093c\u1ab0-\u1aff\u1dc0-\u1dff]|\u0640/gu;
// Letters that Unicode does not decompose.
const BASE_LETTERS = { ø: "o", ł: "l", đ: "d", ħ: "h", ı: "i", ß: "ss", æ: "ae", œ: "oe", ς: "σ", ٱ: "ا" };
const UNDECOMPOSED_LETTERS = new RegExp(`[${Object.keys(BASE_LETTERS).join("")}]`, "gu");

const foldedPairs = new WeakMap();

class Query {
  constructor(text) {
    const digits = /^\s*#(\d+)\s*$/.exec(text)?.[1];
    this.line = digits === undefined ? null : Number(digits);
    const [first, second] = this.line === null ? text.split("|||") : [""];
    this.bothSides = second !== undefined;
    this.source = compilePattern(first);
    this.target = compilePattern(second ?? first);
  }

  matches(pair) {
    if (this.line !== null) return pair.line === this.line;
    const matchesSide = (side) => !this[side] || getFoldedPair(pair)[side].search(this[side]) >= 0;
    return this.bothSides ? SIDES.every(matchesSide) : SIDES.some(matchesSide);
  }

  /** Return one element per token of `pair[side]`: <mark> if the query matches it, else <span>. */
  createTokenElements(pair, side) {
    const tokens = splitTokens(pair[side]);
    const folded = tokens.map(foldText);
    const hits = this[side] ? [...folded.join(" ").matchAll(this[side])] : [];
    let end = -1;
    return tokens.map((token, index) => {
      const start = end + 1;
      end = start + folded[index].length;
      const isMatch = hits.some((hit) => hit.index < end && hit.index + hit[0].length > start);
      return createElement(isMatch ? "mark" : "span", {}, token);
    });
  }
}

/** Return `text` in lower case, without diacritics or compatibility characters. */
function foldText(text) {
  const stripped = text.normalize("NFKD").toLowerCase().replace(DIACRITICS, "");
  return stripped.replace(UNDECOMPOSED_LETTERS, (letter) => BASE_LETTERS[letter]).normalize("NFC");
}

function getFoldedPair(pair) {
  if (!foldedPairs.has(pair)) {
    foldedPairs.set(pair, { source: foldText(pair.source), target: foldText(pair.target) });
  }
  return foldedPairs.get(pair);
}

/** Matches folded text. East Asian text is typed without spaces, so it matches across tokens. */
function compilePattern(phrase) {
  const letters = [...foldText(phrase).trim().replace(/ +/g, " ")];
  const parts = letters.map((letter, index) => {
    const gap = index && EAST_ASIAN.test(letters[index - 1] + letter) ? " ?" : "";
    return gap + letter.replace(/[\\^$.*+?()[\]{}|]/, "\\$&");
  });
  return parts.length ? new RegExp(parts.join(""), "gu") : null;
}
