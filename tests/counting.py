"""Counts XLA's compilations, which a test can rely on where it cannot on a time."""

import contextlib

import jax

_compiled = []


def _listen(event, seconds, fun_name=None, **_):
    if "backend_compile" in event:
        _compiled.append(fun_name)


jax.monitoring.register_event_duration_secs_listener(_listen)


@contextlib.contextmanager
def compiles(most=0):
    start = len(_compiled)
    yield
    assert len(_compiled) - start <= most, _compiled[start:]
