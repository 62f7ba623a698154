"""Lets other threads read a cache without a lock, which its own loop would have to pay for."""


class Changes:
    """Counts the changes that the cache's loop makes, each inside `with`.

    A reader notes `ended`, reads, and believes what it read only if `begun` is still that number.
    """

    __slots__ = ("begun", "ended")

    def __init__(self) -> None:
        self.begun = self.ended = 0

    def __enter__(self) -> None:
        self.begun += 1

    def __exit__(self, *exc_info: object) -> None:
        self.ended += 1
