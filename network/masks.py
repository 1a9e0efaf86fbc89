"""Noise that two neighbours share, which one adds and the other subtracts.

Each agent makes a key pair for the run, and sends the public half to its neighbours. From that the two ends of an edge
derive one seed (X25519, then HKDF), so no seed ever crosses a link. A seed keys AES-256 in counter mode. Its stream is
only ever read onward, so no mask is used twice. Nothing here is stored, and a resumed run makes new keys.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF


@dataclass(frozen=True)
class Greeting:
    about: ClassVar = "a public key, from which only the two neighbours can derive their seed"
    key: bytes


class Masks:
    """One agent's. All agents must draw the same shapes in the same order."""

    def __init__(self, agent: int) -> None:
        self._agent, self._key = agent, X25519PrivateKey.generate()
        self._streams: dict[int, CipherContext] = {}
        self.greeting = Greeting(self._key.public_key().public_bytes_raw())

    def agree(self, greetings: Mapping[int, Greeting]) -> None:
        for neighbour, greeting in greetings.items():
            secret = self._key.exchange(X25519PublicKey.from_public_bytes(greeting.key))
            seed = HKDF(SHA256(), 32, None, b"".join(sorted([greeting.key, self.greeting.key]))).derive(secret)
            self._streams[neighbour] = Cipher(algorithms.AES(seed), modes.CTR(bytes(16))).encryptor()

    def cover(self, numbers: np.ndarray, width: int) -> np.ndarray:
        """Some 64-bit whole numbers, each with a mask of so many bytes from every edge."""
        assert self._streams
        zeros = bytes(width * numbers.size)
        for neighbour, stream in self._streams.items():
            mask = np.frombuffer(stream.update(zeros), f"<u{width}").reshape(numbers.shape)
            numbers = numbers + mask if self._agent < neighbour else numbers - mask
        return numbers
