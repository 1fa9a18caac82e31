// The data embedded in the page. Text and links stay strings until their pair is shown.

const SIDES = ["source", "target"];
const RIGHT_TO_LEFT = /[\p{sc=Arab}\p{sc=Hebr}\p{sc=Syrc}\p{sc=Thaa}\p{sc=Nkoo}\p{sc=Adlm}]/gu;
const EAST_ASIAN = /[\p{scx=Hani}\p{scx=Hira}\p{scx=Kana}\p{scx=Hang}]/u;

function readPairs(block) {
  block.remove();
  return JSON.parse(block.textContent).map(([line, certainty, source, target, ...links]) => (
    { line, certainty, source, target, links }
  ));
}

/** Return the `dir` of most letters of `side`, and its `lang` where that selects the glyphs. */
function detectScript(side) {
  const step = Math.ceil(pairs.length / 200);
  const text = pairs.filter((_, index) => index % step === 0).map((pair) => pair[side]).join("");
  const getFraction = (letters) => (text.match(letters)?.length ?? 0) / text.match(/\p{L}|$/gu).length;
  const languages = { ja: /[\p{sc=Hira}\p{sc=Kana}]/gu, ko: /\p{sc=Hang}/gu, zh: /\p{sc=Hani}/gu };
  return {
    dir: getFraction(RIGHT_TO_LEFT) > 0.4 ? "rtl" : "ltr",
    lang: Object.keys(languages).find((name) => getFraction(languages[name]) > 0.05) ?? "",
  };
}

const corpus = JSON.parse(findElement("#facts").textContent);
const pairs = [...document.querySelectorAll("script.pairs")].flatMap(readPairs);
const pairByLine = new Map(pairs.map((pair) => [pair.line, pair]));
const textAttributes = { source: detectScript("source"), target: detectScript("target") };
