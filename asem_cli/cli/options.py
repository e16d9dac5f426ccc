"""This module defines the options that several commands share."""

from pathlib import Path

import click

from asem_cli.library.solve import DEFAULT_OUT as DEFAULT_OUT

out = click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help=f"Write to this folder. The default is {DEFAULT_OUT}/NAME.",
)
jobs = click.option(
    "--jobs",
    "-j",
    type=click.IntRange(min=1),
    metavar="N",
    help="Make N runs at a time. The default is one for each core.",
)
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Send the runs to this Dask cluster.")
fresh = click.option("--fresh", is_flag=True, help="Repeat the runs that are already stored.")
evaluation_jobs = click.option(
    "--jobs",
    "-j",
    type=click.IntRange(min=1),
    metavar="N",
    help="Make N evaluations at a time. The default is one.",
)
evaluation_scheduler = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Send the evaluations to this Dask cluster, and use all its workers.",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
