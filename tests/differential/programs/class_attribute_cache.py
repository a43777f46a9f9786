"""A class attribute lasts from call to call, even as instances arrive, and never reaches the caller."""

from typing import ClassVar

from backends import pool


class Tokenizer:
    seen: ClassVar[list] = []
    loads = 0

    def encode(self, word):
        if not Tokenizer.loads:
            Tokenizer.loads += 1
        self.seen.append(word)


def encode(tokenizer, word):
    tokenizer.encode(word)
    return tokenizer, list(Tokenizer.seen), Tokenizer.loads


seen, method = Tokenizer.seen, Tokenizer.encode
with pool(1) as workers:
    for word in "abc":
        print(workers.submit(encode, Tokenizer(), word).result()[1:])
print(Tokenizer.seen, Tokenizer.loads, Tokenizer.seen is seen, Tokenizer.encode is method)
