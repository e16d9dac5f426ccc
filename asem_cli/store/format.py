"""The name and version of a solve folder's format, and the names of its files."""

FORMAT, VERSION = "asem solve", 4
JOURNAL, RESULT, CALLS = "journal.jsonl", "result.json", "calls"
# Of the folder of a call that has not ended.
RUNNING_PREFIX = "asem-running-"
