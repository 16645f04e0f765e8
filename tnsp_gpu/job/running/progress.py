"""What a run tells whoever watches it."""

import logging


class Progress:
    """Shows nothing. The command line has subclasses that do."""

    def note(self, text: str) -> None:
        """Something that the user should know, such as the device that was chosen."""

    def warn(self, text: str) -> None:
        """Something that the user must know even if nobody watches."""
        logging.getLogger("tnsp_gpu").warning("%s", text)

    def begin(self, title: str, total: int | None, done: int) -> None:
        """A step starts, or goes on. It advances `total` times in all, if that is known."""

    def advance(self, status: str) -> None:
        """A sweep is done."""

    def end(self) -> None:
        """The step is over, whether it succeeded or not."""
