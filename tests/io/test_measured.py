import json

import numpy as np
import pytest

import torchspec as ts


def test_every_spectrum_file_reads(data):
    paths = [path for path in data.glob("*/**/*.*") if path.name != "FeO_analyzed_results.csv"]
    assert len(paths) > 40
    for path in paths:
        for spectra in ts.read(path):
            json.dumps(spectra.metadata, allow_nan=False)
            assert spectra.name and spectra.y.isfinite().all() and len(spectra.x) > 30, path
            assert spectra.axis == ("shift" if path.parent.name == "raman" else "binding"), path
    with pytest.raises(ts.InputError, match="holds no spectrum"):
        ts.read(data / "xps_text/FeO_analyzed_results.csv")


@pytest.mark.parametrize(
    ("first", "second", "factor"),
    [
        ("vendor/Ag_0001.txt", "vendor/Ag_0001.ibw", 1),
        ("vendor/Ag_0002.txt", "vendor/Ag_0002.ibw", 1),
        ("vamas/specs_survey_regular.vms", "vendor/specs_survey_regular.nxs", 1),
        ("vamas/specs_survey_regular.vms", "vamas/specs_survey_irregular.vms", 10),
        ("vamas/specs_survey_regular.vms", "vendor/MgFe2O4_small.xy", 10),
        ("vamas/FeO_analyzed.vms", "xps_text/FeO_analyzed_lineshapes_cols.txt", 1),
    ],
)
def test_twins_agree(data, first, second, factor):
    one, other = ts.read(data / first)[0], ts.read(data / second)[0]
    np.testing.assert_allclose(one.x, other.x, atol=1e-8)
    np.testing.assert_allclose(one.y * factor, other.y, rtol=1e-5)
    assert one.metadata["photon_energy"] == other.metadata["photon_energy"]


@pytest.mark.parametrize(
    ("name", "region", "low", "high", "line", "slack"),
    [
        ("raman/horiba_polystyrene.txt", 0, 800, 1200, 1001.4, 3),
        ("raman/horiba_calcite_785nm.txt", 0, 800, 1200, 1086, 3),
        ("xps_text/Au4f_lmfitxps.csv", 0, 80, 100, 84.0, 5),  # holds the work function
        ("vendor/Ag_0001.ibw", 0, 360, 390, 368.2, 2),  # not calibrated
        ("vendor/SnO2_10nm_1.pro", 3, 480, 490, 486.6, 2),  # not calibrated
        ("vendor/avantage_CC-B.xlsx", 5, 280, 290, 284.6, 0.2),
    ],
)
def test_the_strongest_line_is_where_it_belongs(data, name, region, low, high, line, slack):
    spectra = ts.read(data / name)[region]
    inside = (spectra.x > low) & (spectra.x < high)
    assert spectra.x[inside][spectra.y[0, inside].argmax()] == pytest.approx(line, abs=slack)


def test_blocks_form_batches_and_surveys_are_marked(data):
    angles = ts.read(data / "vamas/kratos_ARXPS_map.vms")
    assert [(spectra.name, len(spectra)) for spectra in angles] == [("O 1s", 5), ("C 1s", 5), ("Al 2p", 5)]
    assert angles[0].coords["Angle"].tolist()[:3] == [0, 40, 55]
    for name, surveys in [
        ("vamas/omicron_eis.vms", [0]),
        ("vendor/SnO2_10nm_1.pro", [0]),
        ("series/als_time_resolved.npy", []),
    ]:
        assert [i for i, spectra in enumerate(ts.read(data / name)) if spectra.metadata["survey"]] == surveys


def test_casa_doublets_lie_on_the_stored_axis(data):
    sulfur = next(
        spectra for spectra in ts.read(data / "vamas/kratos_assigned.vms") if spectra.name == "S 2p"
    )
    for row, position in [(1, 158.613), (2, 158.495), (3, 158.139)]:
        model = sulfur.metadata["models"][row]
        main = model["peak"][0]
        assert main["position"]["start"] == pytest.approx(position, abs=1e-3)
        counts = sulfur.y[row, (sulfur.x > model["window"][0]) & (sulfur.x < model["window"][1])]
        above_line = float((counts - (counts[:3].mean() + counts[-3:].mean()) / 2).sum()) * 0.15
        assert 1.5 * main["area"]["start"] == pytest.approx(above_line, rel=0.05)


def test_jcamp_agrees_with_the_jcamp_package(data):
    expected = pytest.importorskip("jcamp").readfile(data / "raman/tannic_acid.jdx")
    (spectra,) = ts.read(data / "raman/tannic_acid.jdx")
    np.testing.assert_array_equal([spectra.x, spectra.y[0]], [expected["x"], expected["y"]])


@pytest.mark.filterwarnings("ignore::torchspec.io.UnreadWarning")
@pytest.mark.parametrize(
    ("name", "regions", "shape", "axis", "first", "last"),
    [
        ("raman/galactic_renishaw_map.spc", 1, (36, 1015), "shift", 2801.459, 1218.434),
        ("raman/galactic_witec_polystyrene.spc", 1, (1, 1600), "shift", -37.886, 3731.932),
        ("raman/bwtek_polystyrene.txt", 1, (1, 1801), "shift", 145.99, 4010.28),
        ("raman/bruker_opus.0", 1, (1, 4096), "shift", 4000.661, 51.893),
        ("raman/princeton_silicon.spe", 1, (1, 1340), "shift", 70.841, 855.528),
        ("raman/horiba_wavelength_nm.txt", 1, (1, 1877), "wavelength", 425.071, 624.94),
        ("series/horiba_time_series.txt", 1, (100, 1024), "shift", 2135.191, -122.41),
        ("series/au4f_time_resolved.npz", 1, (150, 1131), "binding", 94.912, 76.832),
        ("vendor/specs_PBTTT.xml", 2, (1, 1403), "binding", 700, -1),
        ("vendor/avantage_survey.vgd", 1, (1, 1361), "binding", 1350, -10),
        ("vendor/scienta_cut.zip", 1, (668, 809), "binding", 75.003 - 68.23, 75.003 - 72.27),
        ("vendor/scienta_cut.pxt", 1, (650, 131), "kinetic", 95.2, 96.5),
        ("vendor/phi_depth_export.txt", 2, (25, 201), "binding", 543, 523),
        ("vendor/phi_depth_export.csv", 2, (25, 201), "binding", 543, 523),
        ("vendor/khervefitting_STO.xlsx", 4, (1, 271), "binding", 475.08, 448.08),
        ("vendor/MgFe2O4.nxs", 3, (1, 1351), "binding", 1350, 0),
        ("beamline/diamond_i05_cut.nxs", 1, (835, 1034), "binding", 95.001 - 89.214, 95.001 - 90.786),
        ("beamline/sls_sis_cut.h5", 1, (614, 808), "kinetic", -8.0072, 0.1202),
        ("beamline/als_merlin_cut.h5", 1, (800, 1004), "binding", 1.2615, -0.3775),
        ("beamline/cassiopee_scienta.txt", 1, (650, 51), "binding", 90 - 84.4, 90 - 85.4),
    ],
)
def test_further_formats(measured, name, regions, shape, axis, first, last):
    found = ts.read(measured / name)
    assert (len(found), found[0].y.shape, found[0].axis) == (regions, shape, axis)
    assert found[0].x[[0, -1]].tolist() == pytest.approx([first, last], abs=1e-3)


def test_one_survey_has_one_rate_in_every_format(data, measured):
    def rate(spectra):
        metadata = spectra.metadata
        return spectra.y / (
            metadata["dwell_time"] * metadata["scans"] if metadata["y_unit"] == "counts" else 1
        )

    with pytest.warns(UserWarning, match="Alignment__Align"):
        expected = rate(ts.read(measured / "vendor/MgFe2O4.nxs")[0])
    for path in [*data.glob("*/specs_survey_*"), data / "vendor/MgFe2O4_small.xy"]:
        np.testing.assert_allclose(rate(ts.read(path)[0]), expected, rtol=1e-5)
