"""What a whole diagram and a curve cost, beside the runs that they replace."""

import numpy as np

from benchmarks.tables import main, table, timed
from pymanopt_continuation import (
    ArclengthSolver,
    bifurcation_curve,
    bifurcation_diagram,
)
from tests.bifurcations import instances

SOLVER = ArclengthSolver(verbosity=0)

# The interval holds Mittelmann's fold and both branch points of the constant solution.
INTERVAL = (0.15, 0.5)

# The two sides take turns so often, and the best time of each counts.
ROUNDS = 3

# An event is located afresh at so many values of μ.
VALUES = 50


def rerun(branch, cells):
    """Run a branch alone, from its first regular step and as far as it went."""
    first = branch.path[1] if branch.path[0].events else branch.path[0]
    interval = INTERVAL if first.parameter_rate > 0 else INTERVAL[::-1]
    events, last = [], branch.path[-1]
    count = sum(len(step.events) for step in branch.path[1:])

    def has_arrived(step):
        events.extend(step.events)
        return last.parameter not in INTERVAL and len(events) >= count

    return SOLVER.run(
        instances.mittelmann(cells, interval),
        initial_point=first.point,
        initial_parameter=first.parameter,
        callback=has_arrived,
    )


def end_alike(run, branch):
    """Tell whether a run ends on a branch's last point, or on its last event."""
    if branch.parameter in INTERVAL:
        return np.allclose(run.point, branch.point, atol=1e-6)
    return np.allclose(run.events[-1].point, branch.point, atol=1e-4)


def diagram():
    rows = []
    for cells in (31, 99):
        problem = instances.mittelmann(cells, INTERVAL)
        ours = alone = np.inf
        for _ in range(ROUNDS):
            found, seconds = timed(bifurcation_diagram, problem, solver=SOLVER)
            ours = min(ours, seconds)
            runs, seconds = timed(
                lambda f=found, c=cells: [rerun(b, c) for b in f.branches]
            )
            alone = min(alone, seconds)
        agree = all(map(end_alike, runs, found.branches))
        known = instances.mittelmann_events(cells)
        error = np.abs([event.parameter for event in found.events[:3]] - known).max()
        counts = (cells + 1) ** 2, len(found.branches), len(found.events)
        rows.append([*counts, found.success, agree, error, ours, alone, ours / alone])
    names = ["nodes", "branches", "events", "success", "agree", "error of events"]
    table("Mittelmann's diagram", [*names, "s", "one by one: s", "ratio"], rows)


def afresh(make, mu):
    """Run up to the first event, and return its λ and the Hessian products."""
    result = SOLVER.run(make(mu), callback=lambda step: bool(step.events))
    return result.events[0].parameter, result.hessian_products


def plate(cells):
    return lambda height: instances.allen_cahn(cells, 60, height)


def curves():
    # Each has its problems, the curve's interval, and where the event exists.
    cases = {
        "cusp": (instances.cusp, (-1, 3), (0.05, 3)),
        "astroid": (instances.particle, (-1.2, 1.2), (-0.98, 0.98)),
        "reactor, 361 nodes": (instances.reactor(20), (0.1, 0.5), (0.1, 0.33)),
        "reactor, 10,000 nodes": (instances.reactor(101), (0.1, 0.5), (0.1, 0.33)),
        "Allen–Cahn, 10,000 nodes": (plate(101), (0.5, 2), (0.5, 2)),
    }
    rows = []
    for name, (make, interval, exists) in cases.items():
        values = np.linspace(*exists, VALUES)
        start = values[VALUES // 3]
        event = SOLVER.run(make(start)).events[0]
        keywords = {"start": start, "interval": interval, "solver": SOLVER}
        curve, ours = timed(bifurcation_curve, make, event, **keywords)
        fresh, theirs = timed(lambda m=make, v=values: [afresh(m, mu) for mu in v])
        landed = bifurcation_curve(make, event, stops=values, **keywords)
        gap = max(
            np.abs(landed.parameters[landed.second_parameters == mu] - lam).min()
            for mu, (lam, _) in zip(values, fresh, strict=True)
        )
        products = sum(count for _, count in fresh)
        shares = [c.hessian_products / products for c in (curve, landed)]
        work = curve.hessian_products, products, *shares
        rows.append([name, curve.success, len(curve.points), gap, *work, ours, theirs])
    names = ["problem", "success", "points", "gap in λ", "products", "afresh", "share"]
    table("Curves", [*names, "share with 50 stops", "s", "afresh: s"], rows)


if __name__ == "__main__":
    main(__doc__, {"diagram": diagram, "curves": curves})
