"""Crypto-PAn (Xu, Fan, Ammar and Moon, 2002): pseudonyms that share a prefix exactly where the addresses do.

Bit i of an address is flipped by the first bit of AES over its i earlier bits, filled up from a secret pad. This works
on whole columns, since a library's call for each address would take half an hour for one survey.
"""

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

KEY_BYTES = 32


class CryptoPan:
    def __init__(self, key: bytes) -> None:
        self._aes = Cipher(algorithms.AES(key[:16]), modes.ECB()).encryptor()
        self._pad = np.frombuffer(self._aes.update(key[16:]), np.uint8)

    def pseudonyms(self, addresses: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """Each row is an address of 4 or 16 bytes."""
        blocks, result = np.tile(self._pad, (len(addresses), 1)), addresses.copy()
        for bit in range(8 * addresses.shape[1]):
            byte, place = divmod(bit, 8)
            flips = np.frombuffer(self._aes.update(blocks.tobytes()), np.uint8)[::16] & 0x80
            result[:, byte] ^= flips >> place
            known = 0xFF00 >> place + 1 & 0xFF
            blocks[:, byte] = addresses[:, byte] & known | self._pad[byte] & (0xFF ^ known)
        return result
