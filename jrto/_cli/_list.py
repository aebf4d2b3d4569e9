"""`jrto list`: the shipped benchmarks and campaigns."""

from typing import NamedTuple

from jrto import problems

from ._output import print_json, print_table


class _Row(NamedTuple):
    """The fields' names are the table's headers, and the keys in JSON."""

    name: str
    description: str
    inputs: int
    constraints: int  # With the equalities.


def show_benchmarks(as_json: bool) -> None:
    rows = [_describe(name) for name in problems.names()]
    if as_json:
        print_json([row._asdict() for row in rows])
        return

    print_table(_Row._fields, rows, text_columns=2)
    print()
    campaigns = problems.campaign_names()
    headers = "campaign, for `jrto simulate`", "description"
    print_table(headers, campaigns.items(), text_columns=2)


def _describe(name: str) -> _Row:
    benchmark = problems.load(name)
    names = benchmark.problem.names
    return _Row(
        name=name,
        description=benchmark.description,
        inputs=len(names.inputs),
        constraints=len(names.constraints) + len(names.equalities),
    )
