"""Counts, and can interrupt, the fits of a run."""

import pytest

import torchspec as ts
from torchspec.batch import work


@pytest.fixture
def calls(monkeypatch):
    """The sizes of the batches that were fitted. `calls.before(spectra)` runs ahead of each."""

    class Calls(list):
        def before(self, spectra):
            pass

    seen = Calls()

    def fit(spectra, **keywords):
        seen.before(spectra)
        seen.append(len(spectra))
        return ts.fit(spectra, **keywords)

    monkeypatch.setattr(work, "function_of", lambda kind: fit)
    return seen


def interrupt_after(calls, count):
    def before(spectra):
        if len(calls) == count:
            del calls.before
            raise KeyboardInterrupt

    calls.before = before
