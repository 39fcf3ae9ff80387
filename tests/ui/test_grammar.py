import re
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, LogisticRegression

import ppci_nb as ppci
from ppci_nb.ui.grammar.binding import bind
from ppci_nb.ui.grammar.completion import complete
from ppci_nb.ui.grammar.help import MAGIC, SHELL, help_text
from ppci_nb.ui.grammar.parser import Command, parse
from ppci_nb.ui.grammar.scope import Scope
from ppci_nb.ui.grammar.vocabulary import subcommands
from ppci_nb.ui.grammar.words import Quoted, split

ATE = "ate trial --outcome earnings --treatment trained"
FIT = "coefficients trial --outcome earnings"


@pytest.fixture
def variables(trial, survey):
    return {
        "trial": trial,
        "study": SimpleNamespace(survey=survey),
        "model": LinearRegression(),
        "chance": LogisticRegression(),
        "young": lambda rows: rows["age"] < 0,
        "columns": ["age", "educ"],
        "name": "earnings",
        "k": 3,
    }


def keywords_of(line, variables):
    return bind(parse(split(line)), Scope(variables)).arguments()[1]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("""a "b c" 'd "e"' """, ["a", "b c", 'd "e"']),
        (r'"say \"hi\"" mother' + "'s", ['say "hi"', "mother's"]),
        ("$x {y} $x_{$ -1e-3", ["$x", "{y}", "$x_{$", "-1e-3"]),
        (r'C:\new\t.csv "C:\my data\t.csv" a\ b', [r"C:\new\t.csv", r"C:\my data\t.csv", "a b"]),
        ('--by="a b" --seed=1', ["--by", "a b", "--seed=1"]),
        ("a #kids # it's a comment\n  #so is this\nb \\\nc", ["a", "#kids", "b", "c"]),
        ("""'it'"'"'s' "" """, ["it's", ""]),
    ],
)
def test_splitting(line, words):
    assert split(line) == words


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(st.text("ab -=#'\"\\$({?1.é\t", max_size=6), min_size=3, max_size=6))
def test_any_names_survive_being_written_as_a_line(names):
    flags = {"outcome": (names[1],), "covariates": tuple(names[2:])}
    command = Command(subcommands()["mean"], names[0], flags)
    assert parse(split(command.line())) == command


def test_a_quoted_word_stays_quoted_in_the_line():
    command = Command(subcommands()["mean"], "t", {"outcome": (Quoted("y"),)})
    assert isinstance(parse(split(command.line())).word("outcome"), Quoted)


def test_words_become_values(variables):
    keywords = keywords_of(
        "ate --folds k trial --outcome name --treatment trained --unlabeled study.survey "
        "--covariates columns --regression model --labeling chance --target .25 "
        "--bounds -1e3 1e3 --level=0.9 --predictions age,educ",
        variables,
    )
    assert keywords.pop("unlabeled") is variables["study"].survey
    assert isinstance(keywords.pop("estimand"), ppci.ATE)
    assert keywords == {
        "outcome": "earnings",
        "covariates": ["age", "educ"],
        "predictions": ["age", "educ"],
        "regression": variables["model"],
        "labeling": variables["chance"],
        "target": 0.25,
        "bounds": (-1000, 1000),
        "folds": 3,
        "level": 0.9,
    }


@pytest.mark.parametrize(
    ("line", "source"),
    [
        (f"{FIT} --terms age educ", 'Coefficients(["age", "educ"])'),
        (f"{FIT} --terms age,educ", 'Coefficients(["age", "educ"])'),
        (f"{FIT} --terms trained columns", 'Coefficients(["trained", *columns])'),
        (f"{FIT} --terms columns --family poisson", 'Coefficients(columns, family="poisson")'),
        (f"{FIT} --terms formula", "Coefficients(formula)"),
        (f"{FIT} --terms 'age * C(trained, 1)'", 'Coefficients("age * C(trained, 1)")'),
        (f"{FIT} --terms poly(age,2)", 'Coefficients("poly(age,2)")'),
        ("quantile trial --outcome earnings --q .9", "Quantile(0.9)"),
        ("quantile trial --outcome earnings --q .25 .5", "Quantile([0.25, 0.5])"),
        ("quantile trial --outcome earnings --q levels", "Quantile(levels)"),
        ("quantile trial --outcome earnings --treatment trained", 'Quantile(treatment="trained")'),
    ],
)
def test_terms_and_levels(variables, line, source):
    variables |= {"formula": "age * educ", "levels": [0.1, 0.9]}
    assert (
        bind(parse(split(line)), Scope(variables)).keywords["estimand"].source == f"ppci.{source}"
    )


def test_predictions_say_which_column_they_are_of(variables):
    keywords = keywords_of(f"{ATE} --predictions trained=a age=b,c trained=d", variables)
    assert keywords["predictions"] == {"trained": ["a", "d"], "age": ["b", "c"]}


def test_a_column_comes_before_a_variable_that_names_columns(variables):
    variables |= {"earnings": "age", "educ": ["age"]}
    keywords = keywords_of(f"{ATE} --covariates educ", variables)
    assert (keywords["outcome"], keywords["covariates"]) == ("earnings", ["educ"])


def test_columns_with_numbers_or_line_breaks_for_names(trial):
    table = trial.set_axis([0, 1, "two\nlines", "educ"], axis=1)
    line = 'ate t --outcome 0 --treatment 1 --covariates "two lines" educ --regression linear'
    result = bind(parse(split(f"{line} --riesz linear")), Scope({"t": table})).run()
    plain = bind(parse(split(f"{ATE} --regression linear --riesz linear")), Scope({"trial": trial}))
    assert result.estimate == pytest.approx(plain.run().estimate)


def test_the_users_own_object_comes_first_unless_the_word_is_quoted(variables):
    variables |= {"forest": variables["model"], "linear": "something else"}
    exec("def educ(rows): return 1", variables | {"__name__": "__main__"}, variables)
    assert keywords_of(f"{ATE} --regression forest", variables)["regression"] is variables["model"]
    assert keywords_of(f"{ATE} --regression 'forest'", variables)["regression"] == "forest"
    assert keywords_of(f"{ATE} --regression linear", variables)["regression"] == "linear"
    ape = "ape trial --outcome earnings --treatment trained --policy"
    assert keywords_of(f"{ape} educ", variables)["estimand"].policy is variables["educ"]
    assert keywords_of(f"{ape} 'educ'", variables)["estimand"].policy == "educ"


@pytest.mark.parametrize("flag", ["--regression", "--unlabeled", "--folds", "--target"])
def test_expressions_are_never_evaluated(variables, flag):
    calls = []
    with pytest.raises(ppci.InputError):
        keywords_of(f"{ATE} {flag} spy(1)", variables | {"spy": calls.append})
    assert calls == []


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("aet trial", "Start with one of ate"),
        ("shfit trial", "Did you mean 'shift'"),
        ("ate --outcome y --treatment d", "ate needs a table"),
        ("ate trial --outcome y", "ate needs --treatment"),
        ("ate trail --outcome y --treatment d", "Did you mean 'trial'"),
        ("ate k --outcome y --treatment d", "k is of type int, not a table"),
        ("mean trial --outcome y --treatment d", "belongs to ate, att"),
        ("ate trial pay trained", "'pay' belongs to no flag.*needs --outcome and --treatment"),
        ("mean trial --outcome y --weights weekly pay", "'pay' belongs to no flag.*quotes"),
        ("mean trial -outcome y", "Did you mean '--outcome'"),
        ("mean trial --outcome 'y", "must be closed"),
        (f"{ATE} --covariats age", "Did you mean '--covariates'"),
        (f"{ATE} --covariates --seed 1", "--covariates needs a value"),
        (f"{ATE} --bounds 0", "needs two values"),
        (f"{ATE} --seed 1 --seed 2", "given twice"),
        (f"{ATE} --folds 2.5", "takes a whole number"),
        (f"{ATE} --level 95", "such as 0.95"),
        (f"{ATE} --regression modle", "Did you mean 'model'"),
        (f"{ATE} --method tmel", "Did you mean 'tmle'"),
        (f"{ATE} --decimal ,", "not a file"),
        (f"{ATE} --predictions age = educ", "no spaces around"),
        (f"{ATE} --predictions age=educ educ", "one way for all"),
        (FIT, "coefficients needs --terms"),
        (f"{FIT} --terms age * educ", "all of a formula in quotes"),
        (f"{FIT} --terms age --family logit", "Did you mean 'logistic'"),
        (f"{FIT} --terms age --cf-y 0.1", "no flag --cf-y. Coefficients describe associations"),
    ],
)
def test_mistakes_say_what_to_do(variables, line, expected):
    with pytest.raises(ppci.InputError, match=expected) as caught:
        keywords_of(line, variables)
    assert caught.value.code != ppci.InputError().code


def test_files_are_passed_unread_with_the_settings_of_their_formats(trial, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trial.to_excel("a.xlsx")
    (tmp_path / "b.csv").write_bytes(b"this is not; a table")
    line = "mean a.xlsx --outcome y --unlabeled b.csv --sheet 2020 --unlabeled-separator ;"
    code = bind(parse(split(line)), Scope({})).python()
    assert 'ppci.File("a.xlsx", sheet="2020")' in code
    assert 'unlabeled=ppci.File("b.csv", separator=";")' in code


@pytest.mark.parametrize(
    "line",
    [
        f"{ATE} --unlabeled study.survey --covariates columns --target unlabeled --folds k",
        "att trial --outcome name --treatment trained --treated 0 --control 1",
        "ame trial --outcome earnings --treatment age --step 0.1",
        "shift trial --outcome earnings --treatment age --shift -0.25 --by trained",
        "ape trial --outcome earnings --treatment trained --policy young --baseline 1",
        "mean trial --outcome earnings --method tmle --bounds -20 20",
        "functional trial --outcome earnings --m contrast",
    ],
)
@pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
def test_the_python_call_that_is_shown_gives_the_same_result(variables, line):
    variables["contrast"] = lambda rows, gamma: (
        gamma(rows.assign(trained=1)) - gamma(rows.assign(trained=0))
    )
    call = bind(parse(split(f"{line} --regression model --riesz linear")), Scope(variables))
    result, again = call.run(), eval(call.python(), variables | {"ppci": ppci})
    assert (result.estimate, result.se) == (again.estimate, again.se)


@pytest.mark.parametrize(
    ("text", "fragment", "words"),
    [
        ("at", "at", ["ate", "att"]),
        ("ate tr", "tr", ["trial"]),
        ("ate study.s", "study.s", ["study.survey"]),
        ("ate trial --out", "--out", ["--outcome"]),
        ("ate trial --outcome e", "e", ["earnings", "educ"]),
        ("ate trial --outcome w", "w", ['"weekly pay"']),
        ("ate trial --outcome 'weekly p", "'weekly p", ['"weekly pay"']),
        ("ate trial --covariates educ --seed 1 --covariates e", "e", ["earnings"]),
        ("ate trial --regression m", "m", ["model"]),
        ("ate trial --method t", "t", ["tmle", "tmle-target-law"]),
        ("ate trial --seed 1 --se", "--se", ["--separator", "--sensitivity", "--second"]),
        ("ate trial --nonsense e", "e", []),
        ("ate trial --method=", "", ["ee", "tmle", "tmle-target-law"]),
        ("ate trial --predictions educ=e", "educ=e", ["educ=earnings"]),
        ("coefficients trial --terms earnings e", "e", ["educ"]),
        ('coefficients trial --terms "age * log(w', '"age * log(w', ['"age * log(`weekly pay`']),
        ("coefficients trial --family l", "l", ["linear", "logistic"]),
        ("quantile trial --pe", "--pe", []),
    ],
)
def test_completion(variables, text, fragment, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables["trial"]["weekly pay"] = 0
    offer = complete(text, Scope(variables))
    assert (offer.fragment, offer.words) == (fragment, words)


@pytest.mark.parametrize("program", [MAGIC, SHELL])
@pytest.mark.parametrize("words", [[], *([name] for name in subcommands())], ids=str)
def test_every_example_in_the_help_parses(program, words):
    examples = re.findall(rf"^  (?:fit = )?{program} (.*)", help_text(program, words), re.MULTILINE)
    assert examples
    for example in examples:
        assert example.startswith(parse(split(example)).subcommand.name + " ")


def test_every_line_in_the_manual_parses():
    page = (Path(__file__).parents[2] / "docs" / "notebook.md").read_text(encoding="utf-8")
    lines = re.findall(r"^(?:fit = %|%%?|\$ )ppci (.*(?:\n--.*)*)", page, re.MULTILINE)
    assert len(lines) >= 6
    for line in lines:
        assert line.startswith(parse(split(line)).subcommand.name + " ")
