import threading
import warnings

import numpy as np
import pytest
from bluesky import RunEngine, plan_stubs, plans
from ophyd.sim import SynAxis, SynSignal

import torchspec as ts
from experiments.banks import PAPER_MODEL, X, pseudo_voigt
from tests.cli.helpers import column, rows_of

KEYWORDS = {"start": {"position": [285.0], "fwhm": [1.0]}, **PAPER_MODEL}


@pytest.fixture(scope="module")
def beamline():
    motor, rng = SynAxis(name="bias"), np.random.default_rng(0)

    def frame():
        return pseudo_voigt(X, 900, 285 + motor.position, 1.2, 0.2) + rng.normal(100, 5, len(X))

    return RunEngine(context_managers=[]), motor, SynSignal(frame, name="analyser")


def test_frames_are_fitted_during_the_scan(beamline, tmp_path):
    (engine, motor, analyser), fitted, seen = beamline, threading.Semaphore(0), []

    def step(detectors, step, pos_cache):
        yield from plan_stubs.one_nd_step(detectors, step, pos_cache)
        assert fitted.acquire(timeout=300)
        seen.append(float(fits.latest.position))

    fits = ts.live.FitCallback(
        "analyser", X, output=tmp_path, on_result=lambda _: fitted.release(), **KEYWORDS
    )
    engine(plans.scan([analyser], motor, 0, 0.4, 3, per_step=step), fits)
    assert seen == pytest.approx([285, 285.2, 285.4], abs=0.02)
    np.testing.assert_allclose(fits.result.position[:, 0], 285 + fits.result.coords["bias"], atol=0.02)
    assert column(rows_of(fits.folder / "spectra.csv"), "bias") == pytest.approx([0, 0.2, 0.4])


def test_the_axis_can_come_with_the_events_and_a_fault_does_not_stop_the_scan(beamline):
    engine, _, analyser = beamline
    fits, wrong = (ts.live.FitCallback("analyser", x, **KEYWORDS) for x in ("energy", X[:-1]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        engine(plans.count([analyser, SynSignal(lambda: X, name="energy")], 4), [fits, wrong])
    assert len(fits.result) == 4 and wrong.result is None
    assert sum("do not match" in str(warning.message) for warning in caught) == 1
