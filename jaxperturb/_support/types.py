"""Type aliases."""

from collections.abc import Sequence
from typing import Any

import jax

ArrayLike = jax.typing.ArrayLike | Sequence[Any]
"""An array, a number, or nested lists of numbers."""
