"""`jrto list`"""

from jrto import problems

from ._output import print_json, print_table


def show_benchmarks(as_json: bool) -> None:
    rows = []
    for name in problems.names():
        benchmark = problems.load(name)
        names = benchmark.problem.names
        rows.append(
            (
                name,
                benchmark.description,
                len(names.inputs),
                len(names.constraints) + len(names.equalities),
            )
        )
    headers = "name", "description", "inputs", "constraints"
    if as_json:
        print_json([dict(zip(headers, row, strict=True)) for row in rows])
    else:
        print_table(headers, rows, text_columns=2)
        print()
        print_table(
            ("campaign, for `jrto simulate`", "description"),
            problems.campaign_names().items(),
            text_columns=2,
        )
