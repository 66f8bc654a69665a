"""`L1` and `GroupL1` on the same entries, as one term: the sparse group lasso.

As two terms they share the force on a zero group in any way they like. Before the
group enters, few ways are left, the multipliers converge slowly, and a path cannot tell
where its knot is. Their sum has one multiplier, and a proximal map in closed form.
"""

from dataclasses import dataclass

import numpy as np

from ..geometry.arrays import Point
from .blocks import Block
from .envelope import Array, Envelope, Margins, Proximal, Term
from .terms import L1, GroupL1


@dataclass(eq=False)
class SparseGroups(Term):
    """The sum of two terms on the point's entries; `groups` sees them in a `shape`."""

    entries: Term
    groups: Term
    shape: tuple[int, ...]
    entries_name: str
    function = jac = None

    def _at(self, parameter: float, name: str) -> "SparseGroups":
        entries = self.entries._at(parameter, self.entries_name)
        groups = self.groups._at(parameter, name)
        return SparseGroups(entries, groups, self.shape, self.entries_name)

    def _check(self, z: Array, name: str) -> None:
        self.entries._check(z, self.entries_name)
        self.groups._check(z.reshape(self.shape), name)

    def _value(self, z: Array) -> float:
        return self.entries._value(z) + self.groups._value(z.reshape(self.shape))

    def _proximal(self, u: Array, width: float) -> Proximal:
        """Shrink the entries, and then the groups."""
        shrunk, first, first_change = self.entries._proximal(u, width)
        nearest, second, second_change = self.groups._proximal(
            shrunk.reshape(self.shape), width
        )

        def derivative(du: Array) -> Array:
            change = first_change(du)
            left = (du - change).reshape(self.shape)
            return change + second_change(left).reshape(u.shape)

        return nearest.reshape(u.shape), first + second.reshape(u.shape), derivative

    def shares(self, multiplier: Array) -> tuple[Array, Array]:
        """Split a multiplier, of which the entries' term bears all that it can."""
        own = self.entries._admissible(multiplier)
        return own, (multiplier - own).reshape(self.shape)

    def _margins(self, envelope: Envelope, sizes: Array) -> Margins:
        z = envelope.nearest
        own, rest = self.shares(envelope.multiplier)
        grouped = envelope._replace(nearest=z.reshape(self.shape), multiplier=rest)
        of_groups = self.groups._margins(grouped, sizes.reshape(self.shape))
        of_entries = self.entries._margins(envelope._replace(multiplier=own), sizes)
        assert of_groups is not None and of_entries is not None
        # An entry does not leave zero while its group holds it.
        assert isinstance(self.groups, GroupL1)
        is_held = self.groups._holds(grouped.nearest).reshape(z.shape)
        slacks = np.where(is_held, np.nan, of_entries.slacks)
        pairs = zip(of_groups, of_entries._replace(slacks=slacks), strict=True)
        return Margins(*(np.concatenate(pair, axis=None) for pair in pairs))


def joined(
    blocks: list[Block], point: Point, interval: tuple[float, float]
) -> list[Block]:
    """Let a `GroupL1` of the point's entries take over any `L1` of them.

    The `L1` stays in the list with no weight. `point` must be in general position.
    """
    entries = next((b for b in blocks if b.on_point and type(b.term) is L1), None)
    if entries is None:
        return blocks
    x = entries.value(point)
    for groups in (block for block in blocks if type(block.term) is GroupL1):
        stated, values = groups.term, []
        for parameter in interval:
            groups.move_to(parameter)
            values.append(groups.value(point))
        if all(np.array_equal(z.ravel(), x.ravel()) for z in values):
            both = SparseGroups(entries.term, stated, values[0].shape, entries.name)
            new = {entries: L1(weight=0), groups: both}
            return [Block(b.name, new[b]) if b in new else b for b in blocks]
    return blocks


def shared_out(blocks: list[Block], multipliers: list[Array]) -> list[Array]:
    """Return the multipliers of the terms as the user stated them."""
    by_name = {b.name: y for b, y in zip(blocks, multipliers, strict=True)}
    for block in blocks:
        if isinstance(term := block.term, SparseGroups):
            shares = term.shares(by_name[block.name])
            by_name[term.entries_name], by_name[block.name] = shares
    return list(by_name.values())


def summed_up(blocks: list[Block], multipliers: list[Array]) -> list[Array]:
    """Undo `shared_out`."""
    by_name = {b.name: y for b, y in zip(blocks, multipliers, strict=True)}
    for block in blocks:
        if isinstance(term := block.term, SparseGroups):
            own = by_name[term.entries_name]
            by_name[block.name] = own + by_name[block.name].reshape(own.shape)
            by_name[term.entries_name] = 0 * own
    return list(by_name.values())
