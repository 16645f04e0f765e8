"""What a run tells whoever watches it."""


class Progress:
    """Shows nothing. The command line has subclasses that do."""

    def note(self, text: str) -> None:
        """Something that the user should know, such as the device that was chosen."""

    def begin(self, title: str, total: int | None) -> None:
        """A step starts, which will advance `total` times if that is known."""

    def advance(self, status: str) -> None:
        """A sweep is done."""

    def end(self) -> None:
        """The step is over, whether it succeeded or not."""
