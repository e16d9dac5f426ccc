"""The name and version of a solve folder's format, and the names of its files."""

FORMAT, VERSION = "asem solve", 5
JOURNAL, RESULT, CALLS = "journal.jsonl", "result.json", "calls"
EVALUATIONS, FRONT = "evaluations.csv", "front.csv"
# The rows of the `known` file as the last search read them.
KNOWN = "known.jsonl"
# Of the folder of a call that has not ended.
RUNNING_PREFIX = "asem-running-"
