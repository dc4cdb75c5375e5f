"""Tell the compiler's errors from the model's.

After an error in the compiler, the call can still run the model's step as it was written.
"""

import contextlib
from collections.abc import Iterator


class CompilerFault(RuntimeError):
    """mdjax failed on a function that JAX had traced without complaint."""


@contextlib.contextmanager
def blamed() -> Iterator[None]:
    """Turn an error in the enclosed code, other than a `MemoryError`, into a `CompilerFault`.

    The enclosed code must not call the user's Python, or the user's errors would be hidden.
    """
    try:
        yield
    except (CompilerFault, MemoryError):
        raise
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0]
        raise CompilerFault(f"{type(error).__name__}: {first_line}") from error
