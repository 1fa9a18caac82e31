"""Slow reference implementations of the language model and the search, and random systems."""

import math
import random
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

from mosesplugin.corpus.text import Text
from mosesplugin.formats.moses.arpa import write_arpa
from mosesplugin.io.reading import read_lines
from mosesplugin.lm.estimation import estimate_default_model
from tests.pipeline.builders import build_default_ini

CLASSES = {
    "msd": ["mono", "swap", "left right"],
    "mslr": ["mono", "swap", "left", "right"],
    "monotonicity": ["mono", "swap left right"],
    "leftright": ["mono right", "swap left"],
}


def make_text(*lines):
    return Text.from_sentences(line.split() for line in lines)


def generate_sentences(rng, words, count, max_length):
    """Early words are likelier, so that n-grams have many different counts."""
    weights = [1 / rank for rank in range(1, len(words) + 1)]
    return [rng.choices(words, weights, k=rng.randint(1, max_length)) for _ in range(count)]


def read_arpa_entries(path):
    """{n-gram: (log10 probability, log10 back-off)}"""
    rows = [line.split("\t") for line in read_lines(path) if "\t" in line]
    return {tuple(row[1].split()): (float(row[0]), float([*row, 0][2])) for row in rows}


def score_ngram(entries, ngram):
    if ngram in entries:
        return entries[ngram][0]
    return entries.get(ngram[:-1], (0, 0))[1] + score_ngram(entries, ngram[1:])


def score_sentence(entries, words):
    marked = ("<s>", *(word if (word,) in entries else "<unk>" for word in words), "</s>")
    return math.log(10) * sum(score_ngram(entries, marked[:n]) for n in range(2, len(marked) + 1))


def estimate_kneser_ney(sentences, order):
    """{n-gram: probability}, from the formulas of Chen and Goodman."""
    counts, predecessors = Counter(), defaultdict(set)
    for words in sentences:
        marked = ("<s>", *words, "</s>")
        for n in range(1, order + 1):
            counts.update(marked[start : start + n] for start in range(len(marked) - n + 1))
    for ngram in counts:
        predecessors[ngram[1:]].add(ngram[0])
    adjusted = {
        ngram: count if len(ngram) == order or ngram[0] == "<s>" else len(predecessors[ngram])
        for ngram, count in counts.items()
        if ngram != ("<s>",)
    } | {("<unk>",): 0}
    probabilities = {(): 1 / sum(len(ngram) == 1 for ngram in adjusted)}
    for n in range(1, order + 1):
        level = {ngram: count for ngram, count in adjusted.items() if len(ngram) == n}
        t, discounts = Counter(level.values()), [0, 0.5, 1, 1.5]
        if t[1] and t[2] and t[3]:
            estimated = [
                k - (k + 1) * t[1] / (t[1] + 2 * t[2]) * t[k + 1] / t[k] for k in (1, 2, 3)
            ]
            discounts = [0, *estimated] if min(estimated) > 0 else discounts
        totals, discounted = Counter(), Counter()
        for ngram, count in level.items():
            totals[ngram[:-1]] += count
            discounted[ngram[:-1]] += discounts[min(count, 3)]
        for ngram, count in level.items():
            mass = (
                count - discounts[min(count, 3)] + discounted[ngram[:-1]] * probabilities[ngram[1:]]
            )
            probabilities[ngram] = mass / totals[ngram[:-1]]
    del probabilities[()]
    return probabilities


@dataclass
class ToySystem:
    """Random tables from the words a to d into the words p to u. `e` is unknown."""

    ini: object
    table: dict
    reorderings: dict
    lm: dict

    @classmethod
    def make(cls, directory, seed, reordering=("wbe-msd-bidirectional-fe",), scores=4):
        rng = random.Random(seed)

        def draw_scores(count):
            return [round(rng.uniform(0.01, 1), 4) for _ in range(count)]

        def save(name, table):
            lines = (
                " ||| ".join(" ".join(map(str, field)) for field in [*key, values]) + "\n"
                for key, values in table.items()
            )
            (directory / name).write_text("".join(lines))
            return directory / name

        sources = [*"abcd", *generate_sentences(rng, "abcde", 14, 3)]
        table = {
            (tuple(source), tuple(target)): draw_scores(scores)
            for source in sources
            if list(source) != ["e"]
            for target in generate_sentences(rng, "pqrstu", 2 if source in sources[:2] else 1, 3)
        }
        reorderings = {}
        for name in reordering:
            _, classes, direction, conditioning = name.split("-")
            size = len(CLASSES[classes]) * (1 + (direction == "bidirectional"))
            keys = [pair[: len(conditioning)] for pair in table if rng.random() < 0.8]
            reorderings[name] = {key: draw_scores(size) for key in keys}
        lm_text = Text.from_sentences(generate_sentences(rng, "pqrst", 30, 6))
        write_arpa(directory / "lm.arpa", estimate_default_model(lm_text, 2 + seed % 3))
        paths = {name: save(name, entries) for name, entries in reorderings.items()}
        ini = build_default_ini(save("table", table), directory / "lm.arpa", paths, scores)
        weights = {
            name: [rng.uniform(-0.3, 1) for _ in values] for name, values in ini.weights.items()
        }
        return cls(
            replace(ini, weights=weights),
            table,
            reorderings,
            read_arpa_entries(directory / "lm.arpa"),
        )

    def enumerate_derivations(self, words, limit):
        """Every (score, translation, features) within a distortion limit, the best first."""
        derivations = []
        for steps in self._enumerate_steps(tuple(words), limit, frozenset(), 0):
            output = [word for _, _, (_, target) in steps for word in target]
            features = self._compute_features(steps, output)
            score = sum(
                weight * value
                for name, values in features.items()
                for weight, value in zip(self.ini.weights[name], values, strict=True)
            )
            derivations.append((score, output, features))
        return sorted(derivations, key=lambda derivation: -derivation[0])

    def _enumerate_steps(self, words, limit, covered, last_stop):
        free = [position for position in range(len(words)) if position not in covered]
        if not free:
            yield []
        for start in free:
            for stop in range(start + 1, len(words) + 1):
                if stop - 1 in covered:
                    break
                reach = max(abs(start - last_stop), 0 if start == free[0] else stop - free[0])
                if 0 <= limit < reach:
                    continue
                pairs = [pair for pair in self.table if pair[0] == words[start:stop]]
                if not pairs and stop == start + 1:
                    pairs = [(words[start:stop], words[start:stop])]
                if pairs:
                    rests = self._enumerate_steps(
                        words, limit, covered | set(range(start, stop)), stop
                    )
                    yield from ([(start, stop, pair), *rest] for rest in rests for pair in pairs)

    def _compute_features(self, steps, output):
        listed = [self.table[pair] for _, _, pair in steps if pair in self.table]
        stops = [0, *(stop for _, stop, _ in steps)]
        columns = range(len(self.ini.weights["TranslationModel0"]))
        features = {
            "UnknownWordPenalty0": [-100 * (len(steps) - len(listed))],
            "WordPenalty0": [-len(output)],
            "PhrasePenalty0": [len(steps)],
            "TranslationModel0": [sum(math.log(row[k]) for row in listed) for k in columns],
            "Distortion0": [-sum(abs(step[0] - stops[n]) for n, step in enumerate(steps))],
            "LM0": [score_sentence(self.lm, output)],
        }
        for number, name in enumerate(self.reorderings):
            features[f"LexicalReordering{number}"] = self._score_reordering(name, steps)
        return features

    def _score_reordering(self, name, steps):
        unit, classes, direction, conditioning = name.split("-")
        size = len(CLASSES[classes])
        sides = ["backward", "forward"] if direction == "bidirectional" else [direction]
        values = [0.0] * size * len(sides)

        def add(side, pair, orientation):
            scores = self.reorderings[name].get(pair[: len(conditioning)])
            if side in sides and scores:
                column = next(k for k in range(size) if orientation in CLASSES[classes][k])
                column += size * sides.index(side)
                values[column] += math.log(scores[column])

        last, blocks, covered = (-1, 0, None), [], set()
        for start, stop, pair in steps:
            backward = forward = _get_orientation(last, start, stop)
            if unit == "hier" and blocks:
                backward = _get_orientation(blocks[-1], start, stop)
                if forward == "right" and last[1] not in covered:
                    forward = "mono"
                if forward == "left" and last[0] - 1 not in covered:
                    forward = "swap"
            add("backward", pair, backward)
            if last[2]:
                add("forward", last[2], forward)
            last = start, stop, pair
            covered |= set(range(start, stop))
            while blocks and (blocks[-1][1] == start or blocks[-1][0] == stop):
                start, stop = min(start, blocks[-1][0]), max(stop, blocks.pop()[1])
            blocks.append((start, stop))
        return values


def _get_orientation(last, start, stop):
    if start == last[1]:
        return "mono"
    if stop == last[0]:
        return "swap"
    return "right" if start > last[1] else "left"
