import os
import signal

import pytest

from tnsp_gpu.job.running.progress import Progress


@pytest.fixture
def stop_after(monkeypatch):
    """Sends this process a signal once it has made so many more sweeps. Returns their list."""

    def arrange(count, number=signal.SIGTERM):
        made = []

        def advance(_, status):
            made.append(status)
            if len(made) == count:
                os.kill(os.getpid(), number)

        monkeypatch.setattr(Progress, "advance", advance)
        return made

    return arrange
