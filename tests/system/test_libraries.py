"""One short use of each library whose interface differs among the versions that we accept."""

import pytest

import ppci_nb as ppci
from ppci_nb.ui.notebook import frame
from tests.data.helpers import fit

STUDY = ppci.datasets.simulate(n=300, m=600)


def test_a_posterior_is_drawn_reported_saved_and_exported(tmp_path):
    short = ppci.Bayes("linear", chains=2, warmup=100, draws=100)
    result = fit(STUDY.data, STUDY.unlabeled, regression=short, folds=2)
    assert result.estimate == pytest.approx(STUDY.truth, abs=4 * result.se)
    assert "<img" in result.to_html()
    result.save(tmp_path / "fit.nc")
    assert ppci.load(tmp_path / "fit.nc").to_arviz().posterior["theta"].shape == (2, 100)


def test_a_network_is_trained():
    result = fit(STUDY.data, STUDY.unlabeled, regression="neural", folds=2)
    assert result.estimate == pytest.approx(STUDY.truth, abs=4 * result.se)


def test_the_form_is_shown_as_ipywidgets_would_show_it(monkeypatch):
    shown, form = [], frame.Frame("A form", [], [], remembers=False)
    for display in (f"{frame.__name__}.display", "ipywidgets.widgets.widget.display"):
        monkeypatch.setattr(display, lambda data, raw: shown.append(data), raising=False)
    if hasattr(form.box, "_repr_mimebundle_"):
        shown.append(form.box._repr_mimebundle_())
    else:
        form.box._ipython_display_()
    form.display()
    assert shown[1] == shown[0] | {"text/plain": "A form, which needs a running kernel."}
