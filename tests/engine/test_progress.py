import pytest
import tqdm

from jaxips.engine.runners.progress import Meter


@pytest.mark.parametrize(("budget", "shown"), [(721_000, "would take 12.0 h"), (50_000, None)])
def test_a_budget_that_takes_over_an_hour_shows_its_time(budget, shown, monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(tqdm.std, "time", lambda: clock[0])
    meter = Meter(True)
    meter.allow(budget)
    meter.announce("scouting")
    clock[0] = 60.0
    meter.count(1000)
    meter.close()
    text = capsys.readouterr().err
    assert shown in text if shown else "would take" not in text
