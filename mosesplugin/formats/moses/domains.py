"""Moses' domain files: lines such as `2000 news`, a domain's last pair and name. Quick to
import."""

from dataclasses import dataclass

from mosesplugin.runtime.errors import FormatError


@dataclass(frozen=True)
class Domains:
    """The pairs after line ends[n - 1], up to line ends[n], are of the domain names[n]."""

    ends: tuple[int, ...]
    names: tuple[str, ...]

    @property
    def distinct_names(self) -> list[str]:
        """The names in order of first appearance, which is that of their scores."""
        return list(dict.fromkeys(self.names))

    @classmethod
    def parse(cls, path: str) -> "Domains":
        """Read the file at `path`. Settings hold its content, so that cache keys depend on it."""
        from mosesplugin.io.reading import read_lines

        ends, names = [0], []
        for number, line in enumerate(read_lines(path), 1):
            match line.split():
                case [end, name] if end.isascii() and end.isdigit() and len(end) < 18:
                    if int(end) < ends[-1]:
                        raise FormatError.at(path, number, "the line numbers must rise")
                    ends.append(int(end))
                    names.append(name)
                case [_, *_]:
                    cause = "expected a domain's last line number and its name, as in '2000 news'"
                    raise FormatError.at(path, number, cause)
        if not names:
            raise FormatError(f"{path} names no domain")
        return cls(tuple(ends[1:]), tuple(names))
