"""One short use of each library whose interface differs among the versions that we accept."""

import ipywidgets as widgets
import pytest

import ppci_nb as ppci
from ppci_nb.ui.notebook import fields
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


def test_a_fold_of_the_form_starts_closed_under_its_title():
    folded = fields.fold("Advanced options", widgets.HTML())
    assert (folded.selected_index, folded.get_title(0)) == (None, "Advanced options")


def test_a_widget_is_shown_as_ipywidgets_would_show_it(monkeypatch):
    shown, widget = [], widgets.HTML()
    for display in (f"{fields.__name__}.display", "ipywidgets.widgets.widget.display"):
        monkeypatch.setattr(display, lambda data, raw: shown.append(data), raising=False)
    if hasattr(widget, "_repr_mimebundle_"):
        shown.append(widget._repr_mimebundle_())
    else:
        widget._ipython_display_()
    fields.show_widget(widget, "Run this cell.")
    assert shown[1] == shown[0] | {"text/plain": "Run this cell."}
