"""Many separate problems, the members of a batch, in one call."""

from typing import Any

from ...result import Result
from ..call import ArrayCall
from .members import Task
from .solve import Batch

__all__ = ["Task", "run"]


def run(task: Task, arguments: dict[str, Any], axes: Any, **call: Any) -> Result:
    """Run a task on an `ArrayCall` of the keywords `call`, or on each member that `axes` makes."""
    weight = arguments["weight"]
    if axes is None and not Batch.parts_channels(task, weight, call["image"], call["channel_axis"]):
        return task.solve(ArrayCall(**call), arguments)
    return Batch(task, arguments, axes, **call).solve()
