"""This package turns tables and figures into text and files, for both the runner and a study.

- `table` defines a report as titled tables of plain text, with notes.
- `render` formats a report for the terminal, or as Markdown, LaTeX or HTML.
- `latex` escapes text for LaTeX, and `latex_table` fits a table to the pages of a paper.
- `formats` writes CSV and JSON.
- `figures` renders matplotlib figures in a common style.
"""
