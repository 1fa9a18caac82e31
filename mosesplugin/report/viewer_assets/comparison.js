// Comparison of the systems with the gold, or with each other where there is no gold.

const countsByPair = new Map();

/** Return for each system |A|, |S|, |A∩S| and |A∩P| on one pair. */
function getLinkCounts(pair, goldText) {
  if (countsByPair.get(pair)?.goldText !== goldText) {
    const gold = parseLinks(goldText);
    const sure = [...gold.values()].filter((link) => link.sure).length;
    const counts = pair.links.map((text) => {
      const cells = [...parseLinks(text).keys()];
      const matches = cells.filter((cell) => gold.has(cell));
      const sureMatches = matches.filter((cell) => gold.get(cell).sure).length;
      return { links: cells.length, sure, sureMatches, possibleMatches: matches.length };
    });
    countsByPair.set(pair, { goldText, counts });
  }
  return countsByPair.get(pair).counts;
}

const countErrors = (counts) => counts.links + counts.sure - counts.sureMatches - counts.possibleMatches;

/** Return precision, recall and AER over `counts`, in percent, as `aer` computes them. */
function computeRates(counts) {
  const total = (name) => counts.reduce((sum, item) => sum + item[name], 0);
  const rate = (numerator, denominator) => (denominator ? ((100 * numerator) / denominator).toFixed(1) : "–");
  return {
    precision: rate(total("possibleMatches"), total("links")),
    recall: rate(total("sureMatches"), total("sure")),
    aer: rate(counts.reduce((sum, item) => sum + countErrors(item), 0), total("links") + total("sure")),
  };
}

/** The page has each system's links in the same order. */
function hasDifferentLinks(pair) {
  const [one, other] = pair.links.map((text) => text.replace(/:\S+/g, ""));
  return one !== other;
}

/**
 * Return the marks of the gold and then of each system, as lists of
 * { source, target, type, probability }.
 * Each type is a class in diagrams.css.
 */
function buildMarks(gold, systems, reviewed) {
  const mark = (cell, type, probability = 1) => ({ ...decodeCell(cell), type, probability });
  const offered = new Set(systems.flatMap((links) => [...links.keys()]));
  const goldMarks = [
    ...[...gold].map(([cell, { sure }]) => mark(cell, reviewed ? getLinkType(sure) : "draft")),
    ...[...offered].filter((cell) => !gold.has(cell)).map((cell) => mark(cell, "offered")),
  ];
  const required = reviewed ? [...gold.keys()].filter((cell) => gold.get(cell).sure) : [];
  const systemMarks = systems.map((links, index) => {
    const reference = reviewed ? gold : systems.at(index - 1);
    return [
      ...required.filter((cell) => !links.has(cell)).map((cell) => mark(cell, "missed")),
      ...[...links].map(([cell, { probability }]) => (
        mark(cell, reference.has(cell) ? "agreed" : "disputed", probability)
      )),
    ];
  });
  return [goldMarks, ...systemMarks];
}

const getLinkType = (sure) => (sure ? "sure" : "possible");

/** Return the label of each mark type that `buildMarks` can produce. */
function getLegend(reviewed) {
  if (reviewed) {
    return {
      sure: "sure", possible: "possible", offered: "in a system",
      agreed: "right", disputed: "wrong", missed: "missed",
    };
  }
  return corpus.systems.length > 1
    ? { draft: "draft", offered: "in system 2", agreed: "in both systems", disputed: "in one only" }
    : { draft: "draft", agreed: "the system’s link" };
}

/** Layer 0 is the gold, and the others are the systems. */
function createLayerTitle(layer) {
  const name = layer ? corpus.systems[layer - 1].name : "Gold";
  const badge = layer ? createElement("kbd", {}, String(layer)) : [];
  return createElement("span", { class: "title", title: name, dir: "ltr" }, [badge, isolateText(name)]);
}

const layers = [0, ...corpus.systems.map((_, index) => index + 1)];
