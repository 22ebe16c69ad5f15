"""Put like bytes side by side. Neighbours share their high bytes, which then compress well."""

import numpy as np

from canopy.kernels.runtime import kernel

_WORD_BYTES = 8


def to_planes(values: np.ndarray) -> np.ndarray:
    """The first byte of every item or word, then the second, and so on."""
    if not _is_in_words(values):
        return _items(values).T.ravel()
    planes = np.empty((_WORD_BYTES, values.nbytes // _WORD_BYTES), np.uint8)
    _split(np.require(values, requirements="W").reshape(-1).view(np.uint64), planes)
    return planes.ravel()


def from_planes(planes: np.ndarray, out: np.ndarray) -> np.ndarray:
    if _is_in_words(out):
        _join(planes.reshape(_WORD_BYTES, -1), out.reshape(-1).view(np.uint64))
    else:
        _items(out).T[:] = planes.reshape(out.itemsize, out.size)
    return out


def _is_in_words(values: np.ndarray) -> bool:
    return values.itemsize in (2, 4, 8) and values.size > 0 and values.nbytes % _WORD_BYTES == 0


def _items(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1).view(np.uint8).reshape(-1, values.itemsize)


@kernel
def _split(words: np.ndarray, planes: np.ndarray) -> None:
    for byte in range(_WORD_BYTES):
        plane, shift = planes[byte], np.uint64(8 * byte)
        for i in range(len(words)):
            plane[i] = words[i] >> shift


@kernel
def _join(planes: np.ndarray, words: np.ndarray) -> None:
    for i in range(len(words)):
        word = np.uint64(0)
        for byte in range(_WORD_BYTES):
            word |= np.uint64(planes[byte, i]) << np.uint64(8 * byte)
        words[i] = word
