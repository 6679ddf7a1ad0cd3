"""The history of several solves that count as one."""

from ..result import Record


def continued(history: list[Record], following: list[Record]) -> list[Record]:
    """Return `history` and then `following`, whose iterations and times are counted on."""
    if not history:
        return following
    last = history[-1]
    return history + [
        record._replace(iteration=last.iteration + record.iteration, time=last.time + record.time)
        for record in following
    ]
