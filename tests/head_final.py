"""A synthetic head-final language, its head-initial translation, and their exact links."""

import random


def generate_corpus(pair_count, seed=0):
    """Return (source, target, links). A source clause is `subject ga [noun de] object wo verb`,
    and its target has the verb second and prepositions. A noun phrase may have an adjective."""
    rng = random.Random(seed)

    def generate_phrase():
        return [f"a{rng.randrange(5)}"] * rng.randrange(2) + [f"n{rng.randrange(20)}"]

    sources, targets, links = [], [], []
    for _ in range(pair_count):
        source, order = [], []
        for end in [","] * rng.randrange(2) + ["."]:
            adjunct = [generate_phrase(), ["de"]] if rng.randrange(2) else [[], []]
            verb, spans = [f"v{rng.randrange(8)}"], []
            for words in (
                [*generate_phrase(), "ga"],
                *adjunct,
                generate_phrase(),
                ["wo"],
                verb,
                [end],
            ):
                spans.append(range(len(source), len(source) + len(words)))
                source += words
            order += [position for index in (0, 5, 4, 3, 2, 1, 6) for position in spans[index]]
        sources.append(source)
        targets.append([source[position].upper() for position in order])
        links.append([(i, j) for j, i in enumerate(order)])
    return sources, targets, links


def format_lines(sentences):
    return "".join(f"{' '.join(words)}\n" for words in sentences)
