import _thread
import signal
import threading

import numpy as np
import pytest

import pmkalman as pk
from pmkalman.numeric import threads


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("function", [pk.filter, pk.smooth])
def test_ctrl_c_stops_the_kernel_itself(function, monkeypatch, rng):
    """The work would take many seconds. It must end by its halt flag, not by finishing."""
    system, outcome = pk.Seasonal(80, 0.1) + pk.Noise(1.0), []
    function(system, np.zeros(80), covariances=False)
    call = threads.Kernel.__call__

    def watched(kernel, *args):
        _thread.interrupt_main()
        call(kernel, *args)
        outcome.append(args[3].item())

    monkeypatch.setattr(threads.Kernel, "__call__", watched)
    with pytest.raises(KeyboardInterrupt):
        function(system, rng.normal(size=50_000), covariances=False)
    for thread in threading.enumerate():
        if thread.name.startswith(threads.THREAD_NAME):
            thread.join()
    assert outcome == [1.0]


def test_a_request_beyond_memory_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"7,98\d\.\d GB.*covariances=False"):
        pk.smooth(pk.Seasonal(1000, 0.1) + pk.Noise(1.0), np.zeros(998_000))
