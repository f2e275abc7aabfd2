"""Crocoddyl's side of the speed benchmark. It runs in its own environment, and answers each JSON
line [method, arguments…] on standard input with one line.
"""

import json
import sys
import time

import crocoddyl as cr
import numpy as np
import pinocchio as pin


def fddp(start, models):
    return cr.SolverFDDP(cr.ShootingProblem(start, models[:-1], models[-1]))


class Peer:
    def load_quadratic(self, path):
        """Its costs carry a factor ½. Returns the gains and the feedforward term, in our signs."""
        data = dict(np.load(path))
        n, m = data["B"].shape[1:]
        models = [
            cr.ActionModelLQR(
                A, B, 2 * Q, 2 * data["R"], np.zeros((n, m)), np.zeros(n), 2 * q, 2 * r
            )
            for A, B, Q, q, r in zip(*(data[key] for key in "ABQqr"), strict=True)
        ]
        solver = self.quadratic = fddp(np.zeros(n), models)
        solver.setCandidate([np.zeros(n)] * len(models), [np.zeros(m)] * (len(models) - 1), True)
        solver.preg = solver.dreg = 0.0
        solver.calcDiff()
        solver.backwardPass()
        return (-np.array(list(solver.K))).tolist(), (-np.array(list(solver.k))).tolist()

    def backward_pass(self):
        began = time.perf_counter()
        self.quadratic.backwardPass()
        return time.perf_counter() - began

    def load_task(self, task, urdf):
        full = pin.buildModelFromUrdf(urdf)
        model = pin.buildReducedModel(full, [8, 9], np.append(np.zeros(7), [0.04, 0.04]))
        state, tip = cr.StateMultibody(model), model.getFrameId("panda_hand_tcp")
        steps, dt = task["horizon"]["steps"], task["horizon"]["dt"]
        only_speeds = cr.ActivationModelWeightedQuad(np.repeat([0.0, 1.0], 7))

        def cost(key, term):
            if key == "dq":
                return cr.CostModelResidual(
                    state, only_speeds, cr.ResidualModelState(state, np.zeros(14))
                )
            if key == "pos":
                residual = cr.ResidualModelFrameTranslation(state, tip, np.array(term["target"]))
            else:
                residual = cr.ResidualModelFrameRotation(
                    state, tip, pin.rpy.rpyToMatrix(*term["target"]["rpy"])
                )
            return cr.CostModelResidual(state, residual)

        def action(t):
            costs, factor = (
                cr.CostModelSum(state),
                2 / dt if t < steps else 2,
            )  # it multiplies by dt
            if t < steps:
                effort = cr.CostModelResidual(state, cr.ResidualModelControlGrav(state))
                costs.addCost("control", effort, factor * task["control"]["precision"])
            for name, viapoint in task["viapoints"].items():
                first, last = np.broadcast_to(viapoint["step"], 2)
                for key, term in viapoint.items():
                    if key != "step" and first <= t <= last:
                        costs.addCost(f"{name}.{key}", cost(key, term), factor * term["precision"])
            motion = cr.DifferentialActionModelFreeFwdDynamics(
                state, cr.ActuationModelFull(state), costs
            )
            return cr.IntegratedActionModelEuler(motion, dt if t < steps else 0.0)

        start = np.append(task["initial"]["q"], np.zeros(7))
        self.solver = fddp(start, [action(t) for t in range(steps + 1)])
        self.rest = [start] * (steps + 1), list(self.solver.problem.quasiStatic([start] * steps))

    def solve(self, iterations, threads):
        """From rest. Returns the time, the iterations taken and the cost."""
        self.solver.problem.nthreads = threads
        began = time.perf_counter()
        converged = self.solver.solve(*self.rest, iterations, True)
        return time.perf_counter() - began, self.solver.iter + converged, self.solver.cost

    def costs(self, iterations):
        self.solver.setCallbacks([log := cr.CallbackLogger()])
        self.solve(iterations, 1)
        self.solver.setCallbacks([])
        return list(log.costs)

    def states(self):
        return np.array(list(self.solver.xs)).tolist()


if __name__ == "__main__":
    peer = Peer()
    for line in sys.stdin:
        method, *arguments = json.loads(line)
        print(json.dumps(getattr(peer, method)(*arguments)), flush=True)
