"""Learning a pre-ordering, and applying it to a text or to a corpus with its links."""

import re

import numpy as np

from mosesplugin.align.aligner import align
from mosesplugin.align.alignment import Posteriors
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text, Vocabulary
from mosesplugin.formats.factors import select_surface
from mosesplugin.linguistics.preordering import Preorderer
from mosesplugin.linguistics.resources import Resources
from mosesplugin.pipeline.stages.links import LinkedCorpus
from mosesplugin.runtime.arrays import Int64s, enumerate_ranges
from mosesplugin.runtime.progress import log

PREORDERING_FILE = "preordering.npz"
_XML_ELEMENT = re.compile(r"<(\w+)(?: [^<>]*/>|(?: [^<>]*)?>(?:(?!<\1[ >]).)*?</\1>)")


def learn_preorderer(corpus: Bitext, links: Links | None, threads: int | None) -> Preorderer:
    """Return the model of the source side of `corpus`, which is aligned if there are no `links`."""
    links = align(corpus, threads=threads).select_links() if links is None else links
    model = Preorderer.learn(select_surface(corpus.source, "the source text"), links)
    message = "pre-ordering is %s: Kendall's tau of held-out pairs is %.3f, and %.3f with it"
    log.info(message, "on" if model.features else "off, for too little gain", *model.scores)
    return model


def reorder_text(model: Preorderer, text: Text, threads: int | None = 1) -> tuple[Text, Text]:
    """Return `text` reordered, and a text whose word ids are its tokens' original positions.
    The tokens of an XML element, as in Moses' input, stay together and in order."""
    indices, offsets = model.compute_permutation(text, threads), text.offsets
    if model.features and any("</" in word or "/>" in word for word in text.vocabulary.words):
        keys = np.argsort(indices)
        for start, line in zip(offsets, map(" ".join, text), strict=False):
            for match in _XML_ELEMENT.finditer(line):
                first, last = (start + line.count(" ", 0, index) for index in match.span())
                keys[first : last + 1] = keys[first]
        indices = np.argsort(keys, kind="stable")
    positions = (indices - offsets[:-1].repeat(text.lengths)).astype(np.int32)
    numbers = Vocabulary(map(str, range(text.lengths.max(initial=0))))
    return Text(text.vocabulary, text.tokens[indices], offsets), Text(numbers, positions, offsets)


def preorder_corpus(
    linked: LinkedCorpus, threads: int | None, pairs: Int64s | None = None
) -> tuple[LinkedCorpus, Preorderer]:
    """Return `linked` reordered with its links, and the model, learned from `pairs` or all."""
    training = linked if pairs is None else linked.select(pairs)
    if not (model := learn_preorderer(training.corpus, training.links, threads)).features:
        return linked, model
    source, old = reorder_text(model, linked.corpus.source.get_factored(), threads)
    new, offsets = np.empty_like(old.tokens), source.offsets
    new[offsets[:-1].repeat(old.lengths) + old.tokens] = enumerate_ranges(old.lengths)[1]

    def move_links(links: Links) -> Links:
        return Links(new[links.ends(offsets, offsets)[0]], links.target, links.offsets)

    if (posteriors := linked.posteriors) is not None:
        order = np.argsort((moved := move_links(posteriors.links)).keys())
        posteriors = Posteriors(moved.sorted(), *(values[order] for values in posteriors[1:]))
    corpus, links = Bitext(source, linked.corpus.target), move_links(linked.links).sorted()
    resources = Resources(corpus, linked.resources.settings)
    return LinkedCorpus(corpus, resources, linked.settings, links, posteriors), model
