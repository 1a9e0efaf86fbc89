"""Whole columns of text at once, in Arrow arrays."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute

from ....common.arrays import Array, Mask

compute: Any = pyarrow.compute
"""Its functions are made when it is imported, so a type checker does not know them."""
_TRIAL_CELLS = 64
_SWAPPED_MARKS = bytes.maketrans(b".,", b",.")


def parse_numbers(cells: Any, decimal: str, out: Array) -> bool:
    """Whether every cell is a plain number. A cast that fails is slow, so the first cells are tried first."""
    start = 0
    try:
        for chunk in cells.chunks:
            plain = chunk if decimal == "." else _with_swapped_marks(chunk)
            if not start:
                plain[:_TRIAL_CELLS].cast(pa.float64())
            out[start : start + len(chunk)] = plain.cast(pa.float64()).to_numpy(zero_copy_only=False)
            start += len(chunk)
    except pa.ArrowInvalid:
        return False
    return True


def _with_swapped_marks(chunk: Any) -> Any:
    """Translating the bytes is several times quicker than replacing in each cell."""
    nulls, offsets, text = chunk.buffers()
    swapped = pa.py_buffer(text.to_pybytes().translate(_SWAPPED_MARKS) if text else b"")
    return pa.Array.from_buffers(chunk.type, len(chunk), [nulls, offsets, swapped], offset=chunk.offset)


def _bytes_of(chunk: Any) -> tuple[np.ndarray, np.ndarray]:
    """Its cells' bytes one after another; and where each cell starts, and the last one ends."""
    _, offsets, text = chunk.buffers()
    starts = np.frombuffer(offsets, np.int32)[chunk.offset : chunk.offset + len(chunk) + 1]
    return np.frombuffer(text or b"", np.uint8)[starts[0] : starts[-1]], starts - starts[0]


def count_character(cells: Any, character: str) -> int:
    """In all the cells together. It must be in ASCII."""
    return sum(int(np.count_nonzero(_bytes_of(chunk)[0] == ord(character))) for chunk in filter(len, cells.chunks))


def has_character_at(cells: Any, character: str, position: int, min_length: int) -> Mask:
    """For each cell of at least that length. A negative position counts from its end."""
    found = [np.zeros(0, dtype=bool)]
    for text, starts in map(_bytes_of, filter(len, cells.chunks)):
        is_long = np.diff(starts) >= min_length
        at = (starts[1:] if position < 0 else starts[:-1]) + position
        found.append(is_long & (text.take(at, mode="clip") == ord(character)) if is_long.any() else is_long)
    return np.concatenate(found)


def is_empty(cells: Any) -> Mask:
    """Padding alone counts as nothing."""
    if count_character(cells, " ") or count_character(cells, "\t"):
        cells = compute.ascii_trim_whitespace(cells)
    return compute.equal(cells, "").fill_null(True).to_numpy(zero_copy_only=False)


def factorised(cells: Any) -> tuple[np.ndarray, Any]:
    """For each cell the index of its text among the distinct ones, or -1 for null; and those."""
    encoded = cells.combine_chunks().dictionary_encode()
    return encoded.indices.fill_null(-1).to_numpy(), encoded.dictionary
