"""Translate standard input into English with Apertium, for config/ebmt-bible.toml.

The output is lowercased and tokenized like the Bible references.
"""

import re
import subprocess
import sys

from tools.common import create_parser

_TOKEN = re.compile(r"\w+(?=n't\b)|n't\b|(?<=\w)'(?:s|m|d|re|ve|ll)\b|\w+|\S")


def tokenize(line: str) -> str:
    return " ".join(_TOKEN.findall(line.lower().replace("’", "'")))


def translate(mode: str, lines: list[str]) -> list[str]:
    """Return the tokenized translations. A blank line after each of the `lines` keeps Apertium from
    moving words between them."""
    text = "".join(f"{line}\n\n" for line in lines).encode()
    try:
        process = subprocess.run(["apertium", "-u", mode], input=text, stdout=subprocess.PIPE)
    except FileNotFoundError:
        sys.exit("no apertium: run apt-get install apertium apertium-eng-spa")
    translations = process.stdout.decode().split("\n")[:-1:2]
    if process.returncode or len(translations) != len(lines):
        sys.exit(f"apertium {mode} failed: it gave {len(translations)} lines for {len(lines)}")
    return [tokenize(line) for line in translations]


def main() -> None:
    parser = create_parser(__doc__)
    parser.add_argument("mode", help="such as spa-eng")
    mode = parser.parse_args().mode
    lines = translate(mode, [line.decode().strip() for line in sys.stdin.buffer])
    sys.stdout.buffer.writelines(f"{line}\n".encode() for line in lines)
