"""Default runs on meshes against Newton loops with sparse factors, in seconds.

The package gets the cost, its first derivatives and Hessian products, but no matrix,
pattern or preconditioner.
"""

import tracemalloc

import numpy as np

from benchmarks.sparse_peers import (
    BratuLoop,
    SpinLoop,
    sparse_factoriser,
    tridiagonal_factoriser,
)
from benchmarks.tables import main, table, timed
from pymanopt_continuation import ArclengthSolver, ContinuationSolver
from tests import structures

# Both sides end where u at the centre reaches this. At the fold it is below 1.4.
HEIGHT = 3.0

# Both sides solve the spin chain at these values of λ.
STOPS = np.linspace(0, 1, 11)

# The seconds after which the package's run counts as failed.
MAX_TIME = 300

# A run is repeated until this many seconds are spent, and its best time counts.
PATIENCE = 2.0

# Each side locates a fold to about 1e-8, and rounding adds as much on a fine mesh.
FOLD_AGREEMENT = 1e-7

# Each side's points are good to about 2e-7 in the mean; this is for the worst entry.
POINT_AGREEMENT = 1e-5

TIMES = ["Newton: s", "reusing factors: s", "ours: s", "ratio", "ratio to reusing"]
WORK = ["Newton: steps", "factors", "our steps", "our products"]
RESOLVED = ["resolving the curve: steps", "s", "ratio"]


def best_time(function):
    times = []
    while sum(times) < PATIENCE:
        result, seconds = timed(function)
        times.append(seconds)
    return result, min(times)


def peak_megabytes(function):
    """Return the peak of Python's and NumPy's memory. SuperLU's is not traced."""
    tracemalloc.start()
    try:
        function()
        return f"{tracemalloc.get_traced_memory()[1] / 1e6:.1f}"
    finally:
        tracemalloc.stop()


def side_by_side(ours, peer):
    """Return our result, the two loops' outcomes, and the cells for work and time."""
    newton, newton_time = best_time(lambda: peer(reuse=False))
    reusing, reusing_time = best_time(lambda: peer(reuse=True))
    result, our_time = best_time(ours)
    work = newton.steps, newton.factorisations, len(result.path) - 1
    times = newton_time, reusing_time, our_time
    ratios = our_time / newton_time, our_time / reusing_time
    if not result.success:
        ratios = "", ""
    return result, [newton, reusing], [*work, result.hessian_products, *times, *ratios]


def verdict(result, agreed):
    if not result.success:
        return result.status.name
    return "yes" if agreed else "no"


def same_point(a, b):
    return np.abs(a - b).max() < POINT_AGREEMENT


def bratu_row(name, model, factoriser, memory=False):
    start = model.initial_point
    stiffness, rate = model.matrix(start, 0.0), model.gradient_derivative(start, 0.0)
    centre = np.argmax(factoriser(stiffness)(0.0)(-rate))

    def end(u, lam):
        return u[centre] - HEIGHT

    end.terminal = True

    def ours():
        solver = ArclengthSolver(verbosity=0, warn=False, max_time=MAX_TIME)
        return solver.run(model.problem(), events=end)

    def peer(reuse):
        return BratuLoop(model, factoriser, reuse).run(centre, HEIGHT)

    result, loops, cells = side_by_side(ours, peer)
    folds = [event.parameter for event in result.events if event.kind == "fold"]
    agreed = [event.kind for event in result.events] == ["fold", "user"] and all(
        abs(folds[0] - loop.fold) < FOLD_AGREEMENT
        and same_point(result.point, loop.point)
        and same_point(result.parameter, loop.parameter)
        for loop in loops
    )
    resolved, seconds = best_time(
        lambda: BratuLoop(model, factoriser, resolved=True).run(centre, HEIGHT)
    )
    cells += [resolved.steps, seconds, cells[len(WORK) + 2] / seconds]
    if memory:
        cells.append(peak_megabytes(ours))
    found = ", ".join(f"{fold:.9f}" for fold in folds) or "none"
    return (
        f"{name}, {len(start):,} nodes",
        *cells,
        f"{loops[0].fold:.9f}",
        found,
        verdict(result, agreed),
    )


def spin_row(n):
    model = structures.spin_chain(n)

    def ours():
        solver = ContinuationSolver(verbosity=0, warn=False, max_time=MAX_TIME)
        return solver.run(model.problem(), stops=STOPS)

    def peer(reuse):
        return SpinLoop(model, reuse).run(STOPS)

    result, loops, cells = side_by_side(ours, peer)
    agreed = not result.events and all(
        same_point(side.point, model.exact(1.0)) for side in [result, *loops]
    )
    return f"{n:,}", *cells, peak_megabytes(ours), verdict(result, agreed)


def bratu_on_triangles(refinements=7):
    """Linear elements on a cut ellipse, with the nodes in random order."""
    import skfem
    from skfem.models.poisson import laplace, unit_load

    # The cut leaves about 20,000 of the 33,025 nodes of seven refinements.
    mesh = skfem.MeshTri.init_circle(refinements).scaled([0.7, 0.5])
    mesh = mesh.restrict(lambda x: x[0] < 0.17)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    inner = np.random.default_rng(0).permutation(mesh.interior_nodes())
    stiffness = laplace.assemble(basis)[inner][:, inner]
    return structures.bratu(stiffness, unit_load.assemble(basis)[inner], last=12.0)


def checked_table(title, names, rows):
    """Print a table, and then fail if the two sides disagreed in any row."""
    verdicts = []

    def recorded():
        for cells in rows:
            verdicts.append(cells[-1])
            yield cells

    table(title, [*names, "agree"], recorded())
    if set(verdicts) != {"yes"}:
        raise SystemExit(f"{title}: the two sides do not agree.")


def bratu_table(title, rows, *more):
    names = ["mesh", *WORK, *TIMES, *RESOLVED, *more, "Newton's fold", "our fold"]
    checked_table(title, names, rows)


def grid(sides=(100, 316)):
    models = map(structures.bratu_square, sides)
    rows = (bratu_row("square", model, sparse_factoriser) for model in models)
    bratu_table("Bratu on a grid", rows)


def mesh(refinements=7):
    row = bratu_row("triangles", bratu_on_triangles(refinements), sparse_factoriser)
    bratu_table("Bratu on a scikit-fem mesh", [row])


def line(sizes=(10_000, 100_000)):
    models = map(structures.bratu_line, sizes)
    rows = (bratu_row("line", m, tridiagonal_factoriser, memory=True) for m in models)
    bratu_table("Bratu in one dimension", rows, "our peak: MB")


def spins(sizes=(1_000, 10_000)):
    names = ["spins", *WORK, *TIMES, "our peak: MB"]
    checked_table("A chain of spins", names, map(spin_row, sizes))


if __name__ == "__main__":
    main(__doc__, {"grid": grid, "mesh": mesh, "line": line, "spins": spins})
