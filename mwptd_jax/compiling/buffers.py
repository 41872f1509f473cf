"""Sizes of padded arrays."""


def capacity_for(count: int) -> int:
    """A buffer size for `count` labels. There are few, so new counts seldom recompile."""
    step = max(256, 2 ** (count.bit_length() - (1 if count <= 8192 else 3)))
    return max(1, -(-count // step)) * step
