"""Recognises the grid of a sparse matrix: its axes, its fields, and the walls of each.

This only proposes. Whether a grid's modes serve is decided by the error of projecting on them.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.modes import Line, Mesh
from hybrid_lchs.common.arrays import Array

_MOST_AXES, _MOST_FIELDS, _FEWEST_POINTS = 3, 6, 4
# A stencil reaches at most so many points along an axis, and twice as far where it is one-sided.
_LONGEST_REACH = 4
_SAMPLED_ENTRIES = 2000
# The share of a matrix by which its entries may differ from those one point further on. Walls and
# smooth coefficients stay far below it, and a wrong shape far above.
_MOST_ROUGHNESS = 0.25


def meshes_of(A: sp.csr_array) -> Iterator[Mesh]:
    """Yield the grids on which A is a stencil with smooth coefficients, the likeliest first."""
    entries = A.tocoo()
    golden = np.arange(_SAMPLED_ENTRIES) * (math.sqrt(5) - 1) / 2 % 1
    sample = np.unique((golden * entries.nnz).astype(int))[: entries.nnz]
    rows, columns, values = (each[sample] for each in (entries.row, entries.col, entries.data))
    if (rows == columns).all():
        return
    layouts, found = [(1, False), *product(range(2, _MOST_FIELDS + 1), (True, False))], []
    for axes, (fields, interleaved) in product(range(1, _MOST_AXES + 1), layouts):
        for shape in _shapes(A.shape[0] // fields, axes) if A.shape[0] % fields == 0 else ():
            whole = (*shape, fields) if interleaved else (fields, *shape)
            spatial = range(not interleaved, axes + (not interleaved))
            if all(_is_smooth(A, whole, along, rows, columns, values) for along in spatial):
                mesh = Mesh([[Line(n, None) for n in shape]] * fields, interleaved)
                found.append((_mean_reach(whole, rows, columns, values), mesh))
    # Within its reach a stencil also fits wrong shapes, such as 25 × 24 for 30 × 20.
    for _, bare in sorted(found, key=lambda each: round(each[0], 1)):
        mesh = _with_walls(A, bare)
        if not _crosses_a_wall(entries, mesh) and not _is_a_helix(entries, mesh):
            yield mesh


def conductances(A: sp.csr_array, mesh: Mesh) -> Array:
    """Return each point's link to the next, over the line's own, as an array [field, axis, *point].

    A link is −(A_ij + A_ji)/2. The last point before a wall takes the link before it.
    """
    found = np.zeros((len(mesh.lines), len(mesh.shape), *mesh.shape), dtype=complex)
    for field, lines in enumerate(mesh.lines):
        block = _block(A, mesh, field)
        for along, line in enumerate(lines):
            places = np.minimum(np.arange(line.points), len(line.strengths) - 1)
            links = _links(block, mesh.shape, along)[places] / line.strengths[places, None]
            found[field, along].flat[_layers(mesh.shape, along)] = links
    return found


def graded(A: sp.csr_array, mesh: Mesh) -> Mesh:
    """Return the mesh whose lines between walls have A's own links, on average across them."""

    def with_links(line: Line, along: int, sizes: Array) -> Line:
        links = np.moveaxis(sizes, along, 0).reshape(line.points, -1).mean(axis=1)[:-1]
        is_even = np.ptp(links) <= 1e-9 * links.max()
        return line if line.ends is None or is_even else line._replace(links=links / links.max())

    lines = [
        [with_links(line, along, sizes[along]) for along, line in enumerate(own)]
        for own, sizes in zip(mesh.lines, np.abs(conductances(A, mesh)), strict=True)
    ]
    return mesh._replace(lines=lines)


def _shapes(points: int, axes: int) -> Iterator[tuple[int, ...]]:
    """Yield each way to arrange the points along so many axes."""
    if axes == 1:
        yield from [(points,)] * (points >= _FEWEST_POINTS)
        return
    sizes = np.arange(_FEWEST_POINTS, points // _FEWEST_POINTS + 1)
    for size in sizes[points % sizes == 0].tolist():
        yield from ((size, *rest) for rest in _shapes(points // size, axes - 1))


def _mean_reach(shape: tuple[int, ...], rows: Array, columns: Array, values: Array) -> float:
    """Return how many steps along the axes of `shape` an entry spans, on average by its size."""
    ends = np.array([np.unravel_index(each, shape) for each in (rows, columns)])
    distances = np.abs(ends[0] - ends[1])
    steps = np.minimum(distances, np.array(shape)[:, None] - distances).sum(axis=0)
    return float(steps @ np.abs(values) / (np.abs(values).sum() or 1.0))


def _is_smooth(
    A: sp.csr_array, shape: tuple[int, ...], along: int, rows: Array, columns: Array, values: Array
) -> bool:
    """Return whether these entries of A join near points, and are like those one step further."""
    points, stride = shape[along], math.prod(shape[along + 1 :])
    here, there = rows // stride % points, columns // stride % points
    distances = np.abs(here - there)
    wraps = points - distances < distances
    is_at_wall = np.minimum(here, points - 1 - here) < _LONGEST_REACH
    if (np.minimum(distances, points - distances) > _LONGEST_REACH * (1 + is_at_wall)).any():
        return False
    inside = (np.maximum(here, there) < points - 1) & ~wraps
    if not inside.any():
        return False
    further = A[rows[inside] + stride, columns[inside] + stride]
    changes, sizes = np.abs(further - values[inside]), np.abs(further) + np.abs(values[inside])
    return bool(changes.sum() <= _MOST_ROUGHNESS * sizes.sum())


def _crosses_a_wall(entries: sp.coo_array, mesh: Mesh) -> bool:
    """Return whether any entry joins the two ends of an axis that is no ring.

    That is so if what seem to be two fields, or two rows, are two stretches of one line.
    """
    here, there = _places(entries.row, mesh), _places(entries.col, mesh)
    return any(
        all(line.ends for line in lines)
        and (np.abs(first - second) > max(0.75 * lines[0].points, _LONGEST_REACH)).any()
        for first, second, lines in zip(here, there, zip(*mesh.lines, strict=True), strict=True)
    )


def _is_a_helix(entries: sp.coo_array, mesh: Mesh) -> bool:
    """Return whether a ring closes by a step that the stencil takes nowhere else.

    That is so if a line was cut into rows: each row's end then joins the start of the next row.
    """
    steps = _places(entries.col, mesh) - _places(entries.row, mesh)
    kinds = np.ravel_multi_index(tuple(steps), mesh.shape, mode="wrap")
    for along, lines in zip(steps, zip(*mesh.lines, strict=True), strict=True):
        closes = 2 * np.abs(along) > lines[0].points
        is_ring = not all(line.ends for line in lines)
        if is_ring and len(mesh.shape) > 1 and not np.isin(kinds[closes], kinds[~closes]).all():
            return True
    return False


def _places(indices: Array, mesh: Mesh) -> Array:
    """Return where these amplitudes are on the grid, with a row for each axis."""
    fields, points = len(mesh.lines), math.prod(mesh.shape)
    flat = indices // fields if mesh.interleaved else indices % points
    return np.array(np.unravel_index(flat, mesh.shape))


def _with_walls(A: sp.csr_array, mesh: Mesh) -> Mesh:
    """Return the mesh with the ends that A gives to each line."""
    lines = []
    for field in range(len(mesh.lines)):
        block = _block(A, mesh, field)
        if block.count_nonzero() <= block.shape[0]:
            # In a wave, a field meets its own neighbours only by way of another field.
            block = _block(sp.csr_array(A @ A), mesh, field)
        lines.append([_line(block, mesh.shape, along) for along in range(len(mesh.shape))])
    return mesh._replace(lines=lines)


def _line(block: sp.csr_array, shape: tuple[int, ...], along: int) -> Line:
    """Return one axis of a field: a ring if its ends are joined, and else with each end's leak.

    At a stencil of any order, the rows near a wall take the straight line 1 + (end − 1)j to zero,
    once the loss that a constant has further in is taken out. Least squares find that end. The
    least along a wall counts, since modes that vanish there could not show an insulated part.
    """
    places = _layers(shape, along)
    # On a short line the last few points are near the first anyway.
    reach = _LONGEST_REACH if len(places) > 4 * _LONGEST_REACH else 1
    first, last = places[0], places[-reach:].ravel()
    if block[last][:, first].count_nonzero() or block[first][:, last].count_nonzero():
        return Line(len(places), None)
    losses, ends, depth = block.sum(axis=1), [], min(_LONGEST_REACH, len(places) // 2 - 1)
    for inwards in places, places[::-1]:
        ramp, near, sink = np.zeros(block.shape[0]), inwards[:depth], losses[inwards[depth]]
        ramp[inwards] = np.arange(len(places))[:, None]
        of_one, of_ramp = losses[near] - sink, (block @ ramp)[near] - sink * ramp[near]
        sizes = (abs(of_ramp) ** 2).sum(axis=0)
        leaks = -(of_ramp.conj() * of_one).real.sum(axis=0) / np.where(sizes, sizes, np.inf)
        ends.append(round(float(np.clip(1 + leaks.min(), 1, 3)), 13))
    return Line(len(places), (ends[0], ends[1]))


def _block(A: sp.csr_array, mesh: Mesh, field: int) -> sp.csr_array:
    """Return the part of A that takes one field to itself."""
    return sp.csr_array(A[mesh.of_field(field), mesh.of_field(field)])


def _layers(shape: tuple[int, ...], along: int) -> Array:
    """Return the index of each point, with a row for each position along an axis."""
    return np.moveaxis(np.arange(math.prod(shape)).reshape(shape), along, 0).reshape(
        shape[along], -1
    )


def _links(block: sp.csr_array, shape: tuple[int, ...], along: int) -> Array:
    """Return −(A_ij + A_ji)/2 for each point i and the next one j, in the rows of `_layers`."""
    here = _layers(shape, along)
    there = np.roll(here, -1, axis=0)
    both = block[here.ravel(), there.ravel()] + block[there.ravel(), here.ravel()]
    return np.asarray(-both.reshape(here.shape) / 2)
