"""Do the surrogates carry all of the effect, and what if they do not?"""

from ppci_nb import wording
from ppci_nb.core.answer import Answer
from ppci_nb.display.topic import Record, Records, Section, Topic
from ppci_nb.errors import Message

_SIGNIFICANCE = 0.05


def distil(answer: Answer) -> Record | None:
    """For the first row. `bounds` allow for a direct effect of either sign."""
    if answer.surrogacy is None:
        return None
    test, direct = answer.surrogacy["test"], answer.surrogacy["direct"]
    low, high = answer.estimates.intervals(answer.design.level)[0]
    record = {
        "test": test,
        "direct": direct,
        "bounds": None if direct is None else [low - direct, high + direct],
        "to_reach_zero": max(low, -high, 0.0),
    }
    if test is None or test["p_value"] >= _SIGNIFICANCE:
        return record
    text = f"Surrogacy fails. {_tested(test)} The estimate leaves that out. {_remedy(test)}"
    return record | {"warnings": [Message(text, "surrogacy-fails", option="surrogates")]}


def _tested(test: Record) -> str:
    size, se = (wording.number(test[name], test["se"]) for name in ("estimate", "se"))
    return (
        f"In the {test['rows']:,} rows of {test['where']} that have both, the treatment moves the "
        f"outcome by {size} beyond the surrogates (standard error {se}, "
        f"{wording.p_value(test['p_value'])})."
    )


def _remedy(test: Record) -> str:
    if test["where"] != "the experiment":
        return "Add later or further surrogates."
    return (
        "An ATE of the experiment alone, with the surrogates as predictions=, needs no surrogacy."
    )


def section(records: Records) -> Section:
    record, overview = records["surrogacy"], records["overview"]
    finding = ["Too few rows have both the treatment and the outcome to test it."]
    if (test := record["test"]) is not None:
        finding = [_tested(test), *([_remedy(test)] if test["where"] == "the experiment" else [])]
    if record["bounds"] is not None:
        low, high = record["bounds"]
        finding.append(
            f"If up to {record['direct']:g} of the effect bypasses the surrogates, the interval is "
            f"{wording.interval(low, high, overview['se'])}."
        )
    if size := record["to_reach_zero"]:
        finding.append(
            f"An opposite effect of {wording.number(size, overview['se'])} that they miss would "
            "take it to zero."
        )
    return Section("Surrogacy", " ".join(finding))


def _diagnostic(records: Records) -> Record:
    record = records["surrogacy"]
    return {"p_value": None, **(record["test"] or {}), "bounds": record["bounds"]}


TOPIC = Topic("surrogacy", distil, section, diagnostics={"surrogacy": _diagnostic})
