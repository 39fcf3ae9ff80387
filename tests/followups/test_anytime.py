import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from ppci_nb.followups.sequences import margin
from tests.estimands.judged import codes

pytestmark = pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
ASKED = {"outcome": "y", "estimand": ppci.ATE("d"), "covariates": ["z"], "regression": "linear"}


def stream(size=2000):
    rng = np.random.default_rng(0)
    z, d = rng.normal(size=size), rng.integers(2, size=size)
    frame = pd.DataFrame({"t": np.arange(size) // 10, "z": z, "d": d})
    return frame.assign(y=3 + z + 0.3 * d + rng.normal(size=size), u=rng.random(size))


def monitor(data, **options):
    return ppci.monitor(data, **{"time": "t", "planned": 2000, "looks": 5} | ASKED | options)


def test_random_walks_seldom_cross_the_boundary_which_is_least_where_planned():
    steps = np.arange(1, 3001)
    walks = np.random.default_rng(0).normal(size=(2000, 3000)).cumsum(axis=1) / np.sqrt(steps)
    assert 0.015 < np.any(np.abs(walks) > margin(steps, 300, 0.95), axis=1).mean() < 0.05
    assert steps[margin(steps, 300, 0.95).argmin()] == 300
    assert margin(300, 300, 0.95) == pytest.approx(3.035, abs=0.002)


def test_a_result_widens_every_row_on_its_own_scale(tmp_path):
    result = analyse(stream(), **ASKED | {"estimand": ppci.ATE("d", scale="ratio")})
    result.save(tmp_path / "fit.nc")
    wide = ppci.load(tmp_path / "fit.nc").anytime(planned=2000)
    assert np.log(wide.ci[1] / wide.ci[0]) / np.log(result.ci[1] / result.ci[0]) == pytest.approx(
        1.549, abs=1e-3
    )
    np.testing.assert_allclose(
        wide.table.high[1:], (result.table.estimate + 3.035 * result.table.se)[1:], atol=1e-3
    )
    assert "confidence sequences" in wide.to_latex() and wide.plot().axes
    with pytest.raises(ppci.InputError, match="planned="):
        result.anytime(0)


def test_each_look_is_the_fit_of_the_rows_so_far_in_any_order(tmp_path):
    data = stream().sample(frac=1, random_state=0)
    looks = monitor(data)
    assert looks.table.n_labeled.tolist() == [400, 800, 1200, 1600, 2000] and not looks.warnings
    then = analyse(data[data.t <= looks.table["at"][1]], **ASKED).anytime(2000)
    assert tuple(looks.table.loc[1, ["low", "high"]]) == pytest.approx(then.ci)
    looks.save(tmp_path / "looks.nc")
    assert repr(ppci.load(tmp_path / "looks.nc")) == repr(looks) and "Labels" in looks.to_markdown()


def test_dates_and_a_look_that_comes_too_early(tmp_path):
    data = stream().assign(t=lambda rows: pd.Timestamp("2024-01-01") + pd.to_timedelta(rows.t, "D"))
    looks = monitor(data.astype({"t": str}), looks=["2024-01-02", "2024-03-01", "2025-01-01"])
    assert looks.table.n_labeled.tolist() == [20, 610, 2000] and looks.table.low[0] == -np.inf
    assert looks.table["at"][1] == pd.Timestamp("2024-03-01") and looks.plot().axes
    assert looks.to_dict()["table"][0]["low"] is None


def test_the_time_may_have_another_role():
    assert monitor(stream(), cluster="t").table.se.notna().all()


def test_late_labels_are_named():
    data = stream()
    assert not monitor(data.assign(y=data.y.where(data.u < 0.5))).warnings
    assert "late-labels" in codes(
        monitor(data.assign(y=data.y.where(data.t + 80 * data.u < 200))).warnings
    )
    even = monitor(data.assign(came=data.t + 30 * data.u), label_time="came")
    assert not even.warnings and even.table.n_labeled[0] < 300 and even.table.n_labeled[4] == 2000
    assert "late-labels" in codes(
        monitor(data.assign(came=data.t + 4 * data.y.abs()), label_time="came").warnings
    )


def test_an_effect_that_wears_off_warns():
    data = stream()
    assert "drift" in codes(monitor(data.assign(y=data.y + data.d * (data.t < 80))).warnings)


def test_the_shell_monitors(tmp_path, capsys):
    from ppci_nb.cli import main

    stream().to_csv(path := tmp_path / "rows.csv", index=False)
    flags = "--outcome y --treatment d --covariates z --arrival t --planned 2000 --looks 3"
    main(["monitor", "ate", str(path), *flags.split(), "--figure", str(tmp_path / "looks.pdf")])
    assert "ATE at every look" in capsys.readouterr().out and (tmp_path / "looks.pdf").exists()
