"""`structdl predict`."""

import sys
from argparse import ArgumentParser
from pathlib import Path

from lightning_structdl.exceptions import StructDLError, require
from lightning_structdl.results.result import load
from lightning_structdl.results.tables import write_csv


def run(args: list[str]) -> None:
    parser = ArgumentParser("structdl predict", description="Give the parameters θ(x) of new rows, from a saved run.")
    parser.add_argument("run", help="The directory of a saved run.")
    parser.add_argument("table", help="The new rows. Columns are matched by name.")
    parser.add_argument("--output", type=Path, help="The CSV file to write. By default, standard output.")
    options = parser.parse_args(args)
    if options.output is not None:
        require(options.output.resolve() != Path(options.table).resolve(), "--output would replace the table itself.")
    predictions = load(options.run).predict(options.table)
    try:
        write_csv(predictions, options.output or sys.stdout)
    except OSError as error:
        raise StructDLError(f"cannot write {str(options.output)!r}: {error}") from error
