"""Errors that the core raises by name."""


class TooWideError(ValueError):
    """Tests overlap too much for an exact sweep.

    `individual` is one member of the block, and `width` that of the best order found.
    """

    def __init__(self, message: str, individual: int = -1, width: int = -1) -> None:
        super().__init__(message)
        self.individual = individual
        self.width = width
