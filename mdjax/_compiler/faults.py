"""Tell a fault of the compiler from one of the model, so that the step can run as written."""

import contextlib
from collections.abc import Iterator


class CompilerFault(RuntimeError):
    """mdjax failed on a function that JAX had traced without complaint."""


@contextlib.contextmanager
def blamed() -> Iterator[None]:
    """Round work that calls none of the user's Python."""
    try:
        yield
    except (CompilerFault, MemoryError):
        raise
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0]
        raise CompilerFault(f"{type(error).__name__}: {first_line}") from error
