"""Damaging valid files at random, to check that a reader gives a value or an InputError.

The environment variable HPCFIELD_MUTATIONS sets how many files each reader gets.
"""

import os
import random
import re
import resource
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import psutil

from hpcfield.errors import InputError, ResultWarning

COUNT = int(os.environ.get("HPCFIELD_MUTATIONS", "100"))
MAX_SECONDS = 5
MAX_BYTES = 3 * 10**9

_NUMBER = re.compile(rb"-?[0-9]+(\.[0-9]*)?")
_NUMBERS = [b"", b"0", b"-1", b"nan", b"inf", b"1e308", b"-1e300", b"1e-320", b"1e999"]
_NUMBERS += [b"2147483647", b"4294967296", b"9" * 19, b"9" * 400, b"9" * 5000]
_WORDS = [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"\x7f\xff\xff\xff", b"\xff\x7f"]
_WORDS += [b"\0\0\0\x80", b"\0\0\xc0\x7f", b"\0\0\x80\x7f", b"\0\0\0\x10"]
_SIGNS = [bytes([sign]) for sign in b"\"'\n\r\t ,;#<>&[]{}.=-\\\0\xe9"]


def _place(data, rng):
    """Choose an offset. Half of them fall on the start of the file, where its header is."""
    end = len(data) if rng.random() < 0.5 else min(len(data), 400)
    return rng.randrange(end + 1)


def _cut_end(data, rng):
    return data[: _place(data, rng)]


def _cut_piece(data, rng):
    at = _place(data, rng)
    return data[:at] + data[at + rng.choice([1, 2, 8, 60]) :]


def _flip_bit(data, rng):
    at = _place(data, rng)
    flipped = bytes(byte ^ (1 << rng.randrange(8)) for byte in data[at : at + 1])
    return data[:at] + flipped + data[at + 1 :]


def _insert_sign(data, rng):
    at = _place(data, rng)
    return data[:at] + rng.choice(_SIGNS) * rng.choice([1, 1, 1, 3000]) + data[at:]


def _repeat_piece(data, rng):
    at = _place(data, rng)
    piece = data[at : at + rng.choice([1, 4, 30, 200])]
    return data[:at] + piece * rng.choice([1, 10, 1000]) + data[at:]


def _inflate_binary_number(data, rng):
    word = rng.choice(_WORDS)
    at = _place(data, rng) // 2 * 2
    return data[:at] + word + data[at + len(word) :]


def _inflate_written_number(data, rng):
    number = _NUMBER.search(data, _place(data, rng))
    if not number:
        return _inflate_binary_number(data, rng)
    return data[: number.start()] + rng.choice(_NUMBERS) + data[number.end() :]


_CHANGES = (
    _cut_end,
    _cut_piece,
    _flip_bit,
    _flip_bit,
    _insert_sign,
    _repeat_piece,
    _inflate_binary_number,
    _inflate_written_number,
    _inflate_written_number,
)


def mutated(sample, seed):
    """Return the sample after one to three changes, which depend only on the seed."""
    rng = random.Random(seed)
    for _ in range(rng.choice([1, 1, 2, 3])):
        sample = rng.choice(_CHANGES)(sample, rng)
    return sample


@contextmanager
def _memory_cap():
    """Make it a MemoryError to ask for over MAX_BYTES more. Only Linux enforces that."""
    if sys.platform != "linux":
        yield
        return
    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    cap = psutil.Process().memory_info().vms + MAX_BYTES
    if soft != resource.RLIM_INFINITY:
        cap = min(cap, soft)
    resource.setrlimit(resource.RLIMIT_AS, (cap, hard))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, (soft, hard))


def check_mutations(sample, name, reader, count=COUNT, *, pack=bytes):
    """Give `reader` the path of `count` damaged copies of the bytes `sample`, called `name`.

    Each must be read or raise InputError, within MAX_SECONDS of CPU time and MAX_BYTES. For a
    compressed format, give the unpacked sample and a function such as `gzip.compress` as `pack`,
    so that the damage gets past the checksum. The result is the number of copies refused.
    """
    refused = 0
    slowest = 0.0
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", ResultWarning)
        path = Path(folder) / name
        path.write_bytes(pack(sample))
        reader(path)  # The sample itself must be valid.
        with _memory_cap():
            for seed in range(count):
                path.write_bytes(pack(mutated(sample, seed)))
                start = time.process_time()
                try:
                    reader(path)
                except InputError:
                    refused += 1
                except Exception as error:
                    raise AssertionError(f"{name}, seed {seed}: {error!r:.300}") from error
                seconds = time.process_time() - start
                assert seconds < MAX_SECONDS, f"{name}, seed {seed}: it took {seconds:.1f} s"
                slowest = max(slowest, seconds)
    print(f"{name}: {refused} of {count} refused; the slowest took {slowest:.3f} s")
    return refused
