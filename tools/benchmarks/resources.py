"""CPU time of each linguistic resource, and induced against real tags (docs/resources.md)."""

from mosesplugin.linguistics.resources import Resources
from mosesplugin.linguistics.settings import ResourceSettings
from tools.common import EDICT_PATH, create_parser, get_data_directory, print_cpu_time
from tools.corpora import read_corpus


def main() -> None:
    create_parser(__doc__).parse_args()
    bitext, stem = read_corpus("kyoto/train50k", "ja"), get_data_directory() / "kyoto/factored"
    source, target = (f"{stem}/train50k.{language}.gz" for language in ("ja", "en"))
    settings = ResourceSettings(source, target, dictionaries=(EDICT_PATH,))
    settings.check()
    induced, real = Resources(bitext), Resources(bitext, settings)
    print_cpu_time("induced annotation", lambda: (induced.source, induced.target))
    print_cpu_time("annotation from factored files", lambda: (real.source, real.target))
    print_cpu_time("chunks", lambda: (real.source_chunks, real.target_chunks))
    dictionary = print_cpu_time("reading EDICT", lambda: real.user_dictionary)
    assert dictionary is not None
    print_cpu_time("matching EDICT", lambda: (dictionary.word_pairs, dictionary.links))
    sides = {"Japanese": (induced.source, real.source), "English": (induced.target, real.target)}
    for name, (estimate, reference) in sides.items():
        agreement = (estimate.token_types == reference.token_types).mean()
        print(f"{name} tokens with the tagger's token type: {agreement:.1%}")
