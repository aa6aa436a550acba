import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from experiments.banks import known_bank
from tests.cli.helpers import KNOWN, write_nexus


def test_the_event_files_read_back(command):
    bank = known_bank(25)
    write_nexus("scan.nxs", bank.x, {"<b>C 1s": bank.y})
    assert (
        command("fit", "scan.nxs", *KNOWN, "--chunk-size", 10, "-o", "out", "--log-dir", "logs").status == 0
    )
    events = EventAccumulator("logs", size_guidance={"histograms": 0}).Reload()
    assert [event.step for event in events.Scalars("throughput/spectra_per_second")] == [10, 20, 25]
    positions = [event.histogram_value for event in events.Histograms("b_C_1s/position")]
    assert sum(histogram.num for histogram in positions) == 75
    assert abs(sum(histogram.sum for histogram in positions) / 75 - bank.position.mean()) < 0.01
    assert events.Histograms("b_C_1s/n_peaks")[0].histogram_value.max == 3
    second = events.Scalars("b_C_1s/peak_1/position")
    assert [event.step for event in second] == list(range(25))
    assert [event.value for event in second] == pytest.approx(bank.position[:, 1], abs=0.1)
    assert b"shirley" in events.Tensors("settings/text_summary")[0].tensor_proto.string_val[0]
    figures = events.Tags()["images"]
    assert len(figures) == 3 and events.Images(figures[0])[0].encoded_image_string.startswith(b"\x89PNG")
