"""Seeded ways of spoiling a file: by its bytes, by its words, and by the values of its JSON."""

import json
import re
import struct

WORDS = [b"", b"0", b"-1", b"nan", b"1e999", b"1e300", b"1e-160", b"9e11", b"9" * 30, b"9" * 5000, b"x"]
WORDS += [b'"', b"#", b"\n", b",", b"list", b"null", b"[]", "²".encode(), "٣".encode(), b"\xff", b"\x1b[2J"]
FLOATS = [0.0, -1.0, 5e-324, 1e-160, 1e-9, 9e11, -9e14, 1e300, float("inf"), float("nan")]
VALUES = [*FLOATS, 0, -1, 3, 2**31, 2**63, 10**30, 10**400, True, None, [], [[]], {}, [None], [[1, 2], [3]]]
VALUES += ["", "1", "nan", "/", "..", "a\0b", "\ud800", "\udcff", "\x1b[2J", "[/b]", "x" * 5000]
_STRETCHED = 100_000  # bytes: enough to show work that grows with the square of a file's size


def damaged(content, chance):
    if content.startswith(b"{") and chance.random() < 0.85:
        document = json.loads(content)
        for _ in range(chance.choice([1, 1, 2, 3])):
            document = _with_odd_value(document, chance, at_top=True)
        return json.dumps(document).encode()
    content = bytearray(content)
    for _ in range(chance.choice([1, 1, 2, 4])):
        at = chance.randrange(min(len(content), chance.choice([400, 1000, 10**6])) or 1)
        match chance.randrange(8):
            case 0:
                del content[at : at + chance.choice([1, 20, 10**6])]
            case 1:
                content[at : at + 4] = chance.choice([b"\xff" * 4, bytes(4), b"\xff\xff\xff\x7f"])
            case 2 | 3 if word := re.compile(rb"[\w.]+").search(content, at):
                content[word.start() : word.end()] = chance.choice(WORDS)
            case 4 if b"\0" in content:
                at -= at % 8
                content[at : at + 8] = struct.pack("<d", chance.choice(FLOATS))
            case 4 if number := re.compile(rb"\d[\d.]*").search(content, at):
                content = content.replace(number[0], chance.choice(WORDS))  # a whole column, if it repeats
            case 5 if len(content) < _STRETCHED:
                content[at:at] = _repeated(content[at : at + chance.choice([1, 2, 8, 40])] or b" ")
            case _:
                content[at : at + 1] = chance.randbytes(1)
    return content


def _repeated(part):
    return part * (_STRETCHED // len(part))


def _with_odd_value(node, chance, at_top=False):
    if not node or not isinstance(node, dict | list) or (not at_top and chance.random() < 0.12):
        return chance.choice(FLOATS if isinstance(node, float) and chance.random() < 0.7 else VALUES)
    node, keys = node.copy(), list(node) if isinstance(node, dict) else range(len(node))
    # Larger parts are chosen more often, or the few keys at the top would take most of the damage.
    (key,) = chance.choices(keys, [len(repr(node[key])) ** 0.5 for key in keys])
    if chance.random() < 0.06:
        del node[key]
    else:
        node[key] = _with_odd_value(node[key], chance)
    return node
