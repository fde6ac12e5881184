"""Seeded damage to text files, for fuzzing."""

import random

_PIECES = ("", " ", "-", "9", "0", "E", "e+99", "nan", "inf", "\n", "*", ">", "\t", "é", "９", "\0", "9" * 30)


def damaged(text, count, seed=0):
    choose = random.Random(seed)
    for _ in range(count):
        lines = text.splitlines(keepends=True)
        for _ in range(choose.randint(1, 3)):
            at = choose.randrange(len(lines))
            line, column = lines[at], choose.randrange(len(lines[at]) + 1)
            edited = line[:column] + choose.choice(_PIECES) + line[column + choose.randint(0, 2) :]
            lines[at] = choose.choice((edited, edited, edited, "", line * 2, line[:column], choose.choice(lines)))
        yield "".join(lines)
