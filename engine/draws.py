"""Random numbers that nobody can predict without the seed, and anybody can repeat with it."""

import hmac

from engine.errors import EngineError

_MODULUS = 2**31 - 1
KNUTH_SEEDS = 161_803_398
"""Above this seed 32-bit implementations overflow, and disagree. Seeds are kept below it."""


def keyed_draw(seed: bytes, stream: str, counter: int) -> float:
    """A number in [0, 1): the first 53 bits of HMAC-SHA256(seed, "<stream>:<counter>")."""
    if not isinstance(seed, bytes) or not seed:
        raise EngineError("The seed must be bytes, and not empty. Try secrets.token_bytes(32).")
    digest = hmac.digest(seed, f"{stream}:{counter}".encode(), "sha256")
    return (int.from_bytes(digest[:8]) >> 11) * 2.0**-53


def knuth_draw(seed: int) -> float:
    """The first number from Knuth's subtractive generator (The Art, volume 2, section 3.6)."""
    if not 0 <= seed <= KNUTH_SEEDS:
        raise EngineError(f"A seed for Knuth's generator must be from 0 to {KNUTH_SEEDS}.")
    state = [0] * 56
    previous, current = KNUTH_SEEDS - seed, 1
    state[55] = previous
    for step in range(1, 55):
        state[21 * step % 55] = current
        previous, current = current, (previous - current) % _MODULUS
    for _ in range(4):
        for index in range(1, 56):
            state[index] = (state[index] - state[1 + (index + 30) % 55]) % _MODULUS
    return (state[1] - state[22]) % _MODULUS * (1 / _MODULUS)


def generate(generator: str, seed: bytes, stream: str, counter: int) -> tuple[float, int | None]:
    """A draw from the design's generator, and the seed given to Knuth's if that was used."""
    draw = keyed_draw(seed, stream, counter)
    if generator == "hmac":
        return draw, None
    generator_seed = int(draw * KNUTH_SEEDS)
    return knuth_draw(generator_seed), generator_seed
