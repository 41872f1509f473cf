"""Characters that XML cannot carry, which an xlsx cell spells as `_xHHHH_`."""

import re

# The carriage return is among them, as XML parsers turn it into a line feed.
_UNSAFE = "[\x01-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]"
# An underscore is escaped where it would otherwise seem to start an escape.
_TO_ESCAPE = re.compile(rf"{_UNSAFE}|_(?=x[0-9A-Fa-f]{{4}}(?:_|{_UNSAFE}))")
# Only what a writer must escape: openpyxl has already turned `_x005F_x0041_` into `_x0041_` in
# the strings that Excel shares between cells, and that must not become "A".
_ESCAPED = re.compile(r"_x((?i:005F|000[1-9A-F]|001[0-9A-F]|D[89A-F][0-9A-F]{2}|FFF[EF]))_")


def escaped(text: str) -> str:
    return _TO_ESCAPE.sub(lambda match: f"_x{ord(match[0]):04X}_", text)


def unescaped(text: str) -> str:
    return _ESCAPED.sub(lambda match: chr(int(match[1], 16)), text) if "_x" in text else text
