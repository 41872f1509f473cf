"""The words that the package understands in a cell, by what they say. All are in lower case."""

# Yes and no. Any table may use the first; spreadsheets in other languages write the next two.
TRUTHS = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}
TRUE_WORDS = frozenset({"true", "yes", "wahr", "vrai", "verdadero"})
FALSE_WORDS = frozenset({"false", "no", "falsch", "faux", "falso"})
TRUE_LETTERS, FALSE_LETTERS = frozenset("ty"), frozenset("fn")
TRUTH_DIGITS = {"1": True, "1.0": True, "0": False, "0.0": False}
# Words that say 1 and 0 in some columns, and are plain categories in others.
OPPOSITES = (
    *(("pass", "fail"), ("passed", "failed"), ("y", "n"), ("t", "f")),
    *(("correct", "incorrect"), ("correct", "wrong"), ("right", "wrong")),
    *(("relevant", "irrelevant"), ("relevant", "not relevant")),
)
# All of these, for a label that is known to be yes or no.
YES_OR_NO = {
    **{digits: float(truth) for digits, truth in TRUTH_DIGITS.items()},
    **dict.fromkeys(TRUE_WORDS | {yes for yes, _ in OPPOSITES}, 1.0),
    **dict.fromkeys(FALSE_WORDS | {no for _, no in OPPOSITES}, 0.0),
}
COMMON_YES_OR_NO = ("yes", "no", "true", "false", "pass", "fail")  # offered for a misspelt label

# What a person types for a row that they could not label.
NO_LABEL = {"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", r"\n"}
# These can be real categories, so they mean that only among numbers.
NO_NUMBER = {"none", "nil", "missing", "#nv", ".", "..", "-", "--", "–", "—"}

# What a table may hold in its unlabelled rows. The first can be real categories too.
UNLABELLED_OR_CLASS = {"none", "missing", "pending", "unknown", "na", "-"}
UNLABELLED = {
    *UNLABELLED_OR_CLASS,
    *("?", "n/a", "<na>", "nan", "null", "todo", "tbd", ""),  # "." is read as ""
    *("unlabelled", "unlabeled", "not labelled", "not labeled"),
}

# The words of a vote, as in "Model A wins" or "tie (both bad)".
VOTE_SIDES = (("a", "b"), ("left", "right"), ("first", "second"))
VOTE_FILLERS = {"model", "response", "answer", "assistant", "output", "option", "side"}
VOTE_FILLERS |= {"is", "are", "better", "win", "wins", "won", "winner", "vote"}
TIES = {"tie", "tied", "draw", "equal", "equally", "same", "both", "neither"}
TIES |= {"bothbad", "bothgood", "tievote"}
TIE_QUALITIES = {"bad", "good"}
