"""The options of `read_matrix`, checked once and handed to every reader."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass

from hdclust_gpu.errors import InputError, check_choice, check_integer

_SEPARATORS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


def option(name: str, value: str | bool | None = None) -> str:
    """Spell an option for a message, as the command's flag and as the Python keyword."""
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{'' if value else 'no-'}{flag} ({name}={value})"
    return f"--{flag} ({name}=)" if value is None else f"--{flag} {value} ({name}={value!r})"


def as_texts(names: object) -> tuple[str, ...]:
    if names is None:
        return ()
    if isinstance(names, str) or not hasattr(names, "__iter__"):
        return (str(names),)
    return tuple(map(str, names))


@dataclass(frozen=True)
class Options:
    """See `read_matrix`. None leaves the choice to the reader."""

    samples: str = "auto"
    exclude: Sequence[str] = ()
    annotation_columns: Sequence[str] = ()
    layer: str | None = None
    channels: Sequence[str] | None = None
    compensate: bool | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    row_names: bool | None = None
    skip_lines: int | None = None
    genome: str | None = None
    feature_type: str | None = None
    columns: str | None = None
    keep: Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_choice("samples", self.samples, ("auto", "rows", "columns"))
        check_choice("decimal", self.decimal, (None, ".", ","))
        for name in ("compensate", "header", "row_names"):
            if (value := getattr(self, name)) is not None and not isinstance(value, bool):
                raise InputError(f"{name} must be True, False or None, but it is {value!r}.")
        if self.skip_lines is not None:
            check_integer("skip_lines", self.skip_lines, 0)
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "".encode(self.encoding)
            except (LookupError, TypeError):
                raise InputError(
                    f"{self.encoding!r} is not an encoding. Examples: utf-8, cp1250, shift-jis."
                ) from None
        if self.separator is not None:
            separator = _SEPARATORS.get(self.separator, str(self.separator))
            if len(separator) != 1 or not separator.isascii() or separator in '"\r\n':
                raise InputError(
                    "separator must be one character, or tab, comma, semicolon or space, "
                    f"but it is {self.separator!r}."
                )
            object.__setattr__(self, "separator", separator)
        object.__setattr__(self, "exclude", as_texts(self.exclude))
        object.__setattr__(self, "annotation_columns", as_texts(self.annotation_columns))
        object.__setattr__(self, "channels", as_texts(self.channels) or None)
        object.__setattr__(self, "keep", as_texts(self.keep) or None)
        if self.columns is not None and not (isinstance(self.columns, str) and self.columns):
            raise InputError(
                f"columns must be a pattern such as 'LFQ*', but it is {self.columns!r}."
            )

    @property
    def set_aside(self) -> tuple[str, ...]:
        """The names that must not be clustered."""
        return (*self.exclude, *self.annotation_columns)


def refuse_options(options: Options, *names: str) -> None:
    """Raise if any of these options is given, since the file has no use for them."""
    for name in names:
        if (value := getattr(options, name)) is not None and (name, value) != ("compensate", False):
            raise InputError(f"{option(name)} does not apply to this kind of file. Leave it out.")
