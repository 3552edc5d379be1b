"""Looking at what a plan enqueues."""

from contextlib import contextmanager
from unittest import mock

import mrcqr


@contextmanager
def noting(plan):
    """Gives a list, which fills with the plan's calls as they are enqueued."""
    recorder, calls = plan._engine.backend.work.recorder, []
    play = recorder._play

    def note(recording):
        calls.extend(call for _, stage in recording for call in stage)
        play(recording)

    with mock.patch.object(recorder, "_play", note):
        yield calls


@contextmanager
def noting_all(by_name=True):
    """Gives a list, which fills with every plan's calls, or their names."""
    from mrcqr.cuda.runtime.recording import Recorder

    calls, play = [], Recorder._play

    def note(recorder, recording):
        calls.extend((names if by_name else list)(call for _, stage in recording for call in stage))
        play(recorder, recording)

    with mock.patch.object(Recorder, "_play", note):
        yield calls


def names(calls):
    return [call.func.__name__ if hasattr(call, "func") else call.name for call in calls]


@contextmanager
def as_model(machine, model):
    """The first device, as another kind of GPU."""
    from ..standins import USUAL_MODELS

    try:
        mrcqr.clear_cache()
        machine.become(0, model)
        yield
    finally:
        mrcqr.clear_cache()
        machine.become(0, USUAL_MODELS[0])
