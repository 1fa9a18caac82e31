"""The settings of sentence alignment. Quick to import."""

from dataclasses import dataclass

from mosesplugin.runtime.settings import Positive, Probability, Settings, setting


@dataclass(frozen=True)
class SentenceSettings(Settings):
    """How two documents are aligned.

    Attributes:
        min_probability: Groups that are less probable are left out of the parallel text.
        encoder: A pretrained encoder whose scores are added: "default", a Hugging Face name or a
            directory.
        encoding: The files' encoding, if it is not UTF-8.
        threads: How many threads the encoder uses. The default is one for each processor.
    """

    min_probability: Probability = setting(
        0.5, "leave less probable groups out of the parallel text; 0 keeps all", metavar="P"
    )
    encoder: str | None = setting(
        None,
        "also use a pretrained encoder: default, a Hugging Face name or a directory",
        metavar="MODEL",
    )
    encoding: str | None = setting(None, "the documents' encoding (default: UTF-8)", metavar="NAME")
    threads: Positive | None = setting(
        None, "how many threads to use (default: one for each processor)", metavar="N"
    )
