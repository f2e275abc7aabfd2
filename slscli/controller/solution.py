"""What a solve leaves behind."""

from dataclasses import dataclass
from functools import cached_property

from slscli.compiler.task import Task
from slscli.controller.follower import Follower
from slscli.model.trajectory import Trajectory
from slscli.problem.problem import Problem
from slscli.solver.isls import Stop
from slscli.solver.law import Law
from slscli.solver.multipliers import Multiplier


@dataclass(frozen=True, eq=False)
class Solution:
    task: Task
    law: Law
    multipliers: list[Multiplier]
    damping: float
    stop: Stop
    iterations: int
    met: bool = False  # it converged, and every tolerance and limit holds

    @property
    def problem(self) -> Problem:
        """The task's problem, with the clearance and the reserves that the solve added."""
        return self.law.model.point.problem

    @property
    def plan(self) -> Trajectory:
        return self.law.nominal

    @cached_property
    def motion(self) -> Trajectory:
        """The plan in the joints of the arm that follows it, if one does; else the plan itself."""
        if self.problem.follower is None:
            return self.plan
        return Follower(self.problem, self.problem.arm.limits).follow(self.plan)
