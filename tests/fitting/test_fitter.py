import pickle

import numpy as np
import pytest
import torch

import torchspec as ts
from experiments.banks import PAPER_MODEL, X, known_bank, known_start, pseudo_voigt

Y = known_bank(6).y


@pytest.mark.parametrize(
    "keywords",
    [{}, PAPER_MODEL | {"window": (278, 295)}, {"start": known_start(), "noise": np.full(len(X), 10.0)}],
    ids=["defaults", "window", "known"],
)
def test_a_fitter_gives_the_answers_of_fit_for_any_batch(keywords):
    fitter = ts.Fitter(X, **keywords)
    for y in (Y[0], Y.reshape(2, 3, -1), ts.Spectra(X + 1, Y[:2])):
        expected = ts.fit(y, **keywords) if isinstance(y, ts.Spectra) else ts.fit(X, y, **keywords)
        torch.testing.assert_close(fitter(y).fields, expected.fields, equal_nan=True, rtol=0, atol=0)
        assert fitter(y).batch_shape == expected.batch_shape


def test_a_fitter_keeps_the_name_of_its_example():
    assert ts.Fitter(ts.Spectra(X, Y[:1], "C 1s"))(Y[1]).level == "C 1s"


def test_a_fitter_refuses_bad_settings_at_once_and_bad_data_when_called():
    with pytest.raises(ts.InputError, match="Did you mean 'peaks'"):
        ts.Fitter(X, peeks=3)
    with pytest.raises(ts.InputError, match="do not match"):
        ts.Fitter(X)(Y[:, :-1])


def test_a_spike_hides_no_other_status():
    y = np.stack([Y[0], Y[0] + pseudo_voigt(X, 200, 294, 1.5, 0.3)])
    y[1, 20] += 3000
    result = ts.fit(X, y, start=known_start(), background="shirley")
    assert result.flags.tolist() == [(), ("spikes_masked", "residual_structure")]
    assert result.status_name[1] == "spikes_masked" and ts.Status.RESIDUAL_STRUCTURE in result.flags[1]


def test_the_result_names_the_rule_that_rejected_a_count():
    result = ts.fit(X, Y[0], min_area=0.4, **PAPER_MODEL)
    assert result.rejected_by[result.n_peaks] == "" and result.rejected_by[3] == "small"


def test_a_used_fitter_can_be_sent_to_another_process():
    fitter = ts.Fitter(X, start=known_start(), shape="voigt", **PAPER_MODEL)
    expected, copy = fitter(Y).area, pickle.loads(pickle.dumps(fitter))
    assert not copy._plan.solver.backend._kernels and torch.equal(copy(Y).area, expected)


@pytest.mark.parametrize("keywords", [{}, {"start": known_start(), **PAPER_MODEL}], ids=["defaults", "known"])
def test_no_view_clings_to_the_callers_tensors_or_the_results(keywords):
    x, y = torch.tensor(X), torch.tensor(Y[0])
    result = ts.fit(x, y, **keywords)
    assert not any(vars(values) for values in (x, y, result.x, *result.fields.values()))
    assert x.untyped_storage().resizable() and y.untyped_storage().resizable()


def test_a_callers_compiled_function_may_fit():
    fitter, y = ts.Fitter(X, start=known_start()), torch.tensor(Y)
    both = torch.compile(
        lambda y: fitter(2 * y).area + ts.fit(X, y, start=known_start()).area, backend="eager"
    )
    torch.testing.assert_close(both(y), 3 * fitter(y).area, rtol=1e-3, atol=0)
